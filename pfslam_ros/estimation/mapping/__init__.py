"""The mapper: place recognition, refinement and the map file."""
