"""Tuning of an estimator's query budget, learning rate and options.

`search` chooses which points of the `grid` to try, `racing` runs each of them on the tuning
seeds, and `score` turns those runs into one number.
"""
