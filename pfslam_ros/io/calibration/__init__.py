"""Calibration files, and the vehicles that are known by name."""
