"""Gymnasium environments: calling them, copying them, and reading their transition tables."""
