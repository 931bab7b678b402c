"""Equations of motion that are learned from the runs, and integrated to predict."""
