"""An object's pose from its silhouette."""
