"""Estimators of a gradient from values alone."""
