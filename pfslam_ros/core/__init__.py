"""What all layers share: arrays, errors, limits, settings, compilation, geometry and plain sensor data."""
