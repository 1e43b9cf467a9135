"""The feature stage: images in, tracked points out."""
