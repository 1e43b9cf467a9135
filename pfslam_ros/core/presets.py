"""The named sets of settings."""

from typing import Any

_PAPER_1 = {
    "particle_kind": "independent",
    "particles": 40,
    "detector": "orb",
    "frame_rate": 5.0,
    "max_features": 600,
    "max_landmarks": 100,
    "outlier_removal": False,
}
# Changes from the defaults, by the name that --preset takes.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "stratified": _PAPER_1,
    "homography": _PAPER_1 | {"particles": 30, "proposal": "homography", "outlier_removal": True},
    "unscented": _PAPER_1
    | {
        "particles": 50,
        "detector": "sift",
        "max_features": 300,
        "motion": "auto",
        "proposal": "unscented",
        "landmark_model": "triangulated",
        "landmark_update": "unscented",
        "weighting": "truncated",
        "epipolar_likelihood": True,
        "resample_below": 0.6,
        "evolution_steps": 8,
        "pixel_sigma": 1.0,
    },
    "objects": {"particle_kind": "objects", "particles": 5000, "frame_rate": 5.0, "outlier_removal": False},
}
