"""Readers of tables and of fields in text."""
