"""Studies of cross-diffusion systems, and their solver."""
