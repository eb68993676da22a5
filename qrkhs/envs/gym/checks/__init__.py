"""Checks that decide how a Gymnasium environment may be copied, and whether its table is true."""
