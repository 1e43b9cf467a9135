"""What flies. It reads no files and knows nothing of ROS."""
