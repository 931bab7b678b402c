"""Questions that are put to a model: calibration, sensitivity and propagation."""
