"""The papers' particles: sampled poses, and one small filter for each particle and landmark."""
