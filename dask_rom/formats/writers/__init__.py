"""Writers of predictions, for other programs."""
