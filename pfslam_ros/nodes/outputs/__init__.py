"""What the nodes publish and record."""
