"""What makes runs, and the one loop that runs it."""
