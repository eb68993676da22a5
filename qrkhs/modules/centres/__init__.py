"""Choosing, adding and moving a kernel expansion's centres."""
