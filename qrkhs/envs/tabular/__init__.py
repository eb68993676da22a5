"""Finite MDPs: their tables, dynamic programming, and exact sampling."""
