"""Cross-diffusion systems, and their solver."""
