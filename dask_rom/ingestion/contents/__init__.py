"""What one file holds: its fields, their axes, its coordinates and its parameters."""
