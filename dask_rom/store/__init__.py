"""URLs, snapshot stores, and other formats."""
