"""Reading meshes with VTK, which runs in a process of its own: see `process`."""
