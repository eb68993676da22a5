"""Devices run experiments on an oracle, and count its queries."""
