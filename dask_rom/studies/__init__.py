"""Studies: what makes the runs, and the parameter points to make them at."""
