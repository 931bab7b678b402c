"""Interpolation of the runs' coefficients over the parameters."""
