"""A simulated multirotor with a downward camera and a MEMS IMU."""
