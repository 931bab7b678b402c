"""Reduced models: fit, interpolate, predict, validate, save."""
