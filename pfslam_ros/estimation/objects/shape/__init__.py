"""An object's mesh, its outlines, and the silhouettes that they are compared with."""
