"""The steps of ingesting files."""
