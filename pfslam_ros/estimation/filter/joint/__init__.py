"""The default particles: each a Gaussian over the vehicle and the landmarks in view."""
