"""Amplitude estimation, one coordinate at a time."""
