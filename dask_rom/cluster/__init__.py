"""What we ask of dask: task graphs, memory, and checks on the workers."""
