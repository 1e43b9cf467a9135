"""The IMU stage: samples in, preintegrated motion between images out."""
