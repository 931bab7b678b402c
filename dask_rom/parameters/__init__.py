"""What tells runs apart: the parameter space, and the design of the runs in it."""
