"""Folders with a video or images, their times, and an IMU table or an autopilot's log."""
