"""Conversions between ROS messages and the estimator's values."""
