"""Policies π(a|s), with their scores ∇log π(a|s) and their circuits."""
