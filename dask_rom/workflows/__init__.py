"""Simulate, ingest and refine: the other layers joined on a cluster."""
