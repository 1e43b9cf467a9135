"""Preparing a mesh to serve as a landmark."""
