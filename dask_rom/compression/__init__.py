"""From snapshots to bases and cores, and back."""
