"""The navigator: it alone decides what is published, in which frame, with what covariance, and why not."""
