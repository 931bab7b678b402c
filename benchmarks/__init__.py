"""Measurements of accuracy, speed and scale. Run ``python -m benchmarks --help``."""
