"""Many cheap runs, corrected by a few good ones."""
