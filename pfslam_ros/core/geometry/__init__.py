"""Rotations, rigid poses and camera models."""
