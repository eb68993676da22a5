"""Tuning of an estimator's query budget, learning rate, rollouts and options.

`search` chooses which points of the `grid` to try, and `trials` says how far their runs must go.
`racing` runs a setting on the tuning seeds, and `score` turns those runs into one number.
"""
