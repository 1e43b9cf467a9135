"""Recordings and calibration in; trajectories, maps and other results out."""
