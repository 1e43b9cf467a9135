"""A quadcopter that flies on the published odometry."""
