"""What a sensor's readings need before the estimator can take them, alike from a recording and live."""
