"""Interpolation of runs whose clocks were first aligned, for fronts, waves and wakes."""
