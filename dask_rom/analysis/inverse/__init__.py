"""Calibration: the inverse problem of finding parameters from measurements."""
