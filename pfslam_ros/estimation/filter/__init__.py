"""The filter stage: tracked points and motion in, pose and landmarks out."""
