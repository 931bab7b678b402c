"""From parameters to a run's coefficients, behind one protocol."""
