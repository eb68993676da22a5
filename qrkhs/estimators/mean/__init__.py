"""Quantum estimators of the mean of a random vector. Start with the paper's QBounded."""
