"""Tuning an estimator's budget, learning rate and options."""
