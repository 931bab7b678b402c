"""From snapshots to a model, and the tolerance that it gets."""
