"""The estimators on a computer with limited depth or with noise."""
