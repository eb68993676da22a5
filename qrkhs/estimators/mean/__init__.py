"""Quantum estimators of the mean of a random vector."""
