"""Interpolation of the runs' POD coefficients over the parameters (POD-RBF)."""
