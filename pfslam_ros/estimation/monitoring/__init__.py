"""Faults of the sensors that show in flight."""
