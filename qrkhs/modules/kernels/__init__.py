"""Kernels κ(x, x′): the quantum kernels of the paper's Table 2, and classical stationary ones."""
