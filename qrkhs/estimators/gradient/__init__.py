"""Numerical gradient estimators, which use only the value V(θ) at shifted parameters.

`CentralDifference` and `QGradient` are the classical and the quantum method of the paper's
Section 5. `ParameterShift` is the classical method in the first row of its Table 1.
"""
