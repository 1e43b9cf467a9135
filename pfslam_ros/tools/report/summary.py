"""The figures and warnings of summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.version import __version__
from pfslam_ros.estimation.navigator.events import Health
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.tools.report.metrics import Comparison

_COUNT_WARNINGS = {
    "restarts": "The filter lost its way and started again {} time(s). The path may be offset after each new start.",
    "images_damaged": "{} image(s) were missing or could not be decoded, and were skipped.",
    "images_frozen": "{} image(s) repeated the one before, and were not used.",
    "images_without_gimbal": "{} image(s) were not used: the gimbal was silent, or the IMU gave no orientation.",
    "imu_lost": "{} IMU sample(s) were played but never reached the IMU node.",
    "imu_dropped": "{} IMU sample(s) were out of order, repeated or not finite, and were dropped.",
    "imu_gaps": "The IMU stream has {} gap(s) of more than 45 ms.",
    "refinements_failed": "The mapper's refinement failed {} time(s), and left the flight as it was.",
}
NOT_RELOCALISED = (
    "The vehicle has not relocalised in the saved map, so no pose is given in it. "
    "trajectory_odometry.tum has the flight in a frame of its own."
)
_NOISY_TRACKS = 2.5
_LEAST_POSED_SHARE = 0.9
_LARGE_EXTRINSIC_ERROR = 2.0  # degrees


def relocalisation(frames: Array) -> dict[str, Any]:
    found = posed(frames)["stamp_ns"][:1]
    return {
        "relocalised": bool(len(found)),
        "after_s": (found[0] - frames["stamp_ns"][0]) * 1e-9 if len(found) else None,
    }


def add_status_changes(summary: dict[str, Any], changes: list[dict[str, Any]], frames: Array) -> None:
    """Add the status changes to the summary, timed from the flight's start. One without a stamp gets zero."""
    first = min(filter(None, [*(frames["stamp_ns"][:1] * 1e-9).tolist(), *(one["t"] for one in changes)]), default=0.0)
    summary["status_changes"] = [change | {"t": round(change["t"] and change["t"] - first, 3)} for change in changes]
    summary["counts"]["resets"] = max((change["reset_count"] for change in changes), default=0)
    if errors := [change["reason"] for change in changes if "traceback" in change]:
        summary["warnings"].insert(
            0, f"{len(errors)} time(s), {errors[0]}. summary.json has the traceback: please report it."
        )


def summarise(
    frames: Array, landmark_count: int, counts: Mapping[str, int], comparison: Comparison | None, tracked: int
) -> dict[str, Any]:
    """Return the summary. `tracked` counts the frames with a pose in the filter's frame, even if not in a saved map."""
    given, health = posed(frames), frames["health"]
    duration = float(frames["stamp_ns"][-1] - frames["stamp_ns"][0]) * 1e-9 if len(frames) else 0.0
    flight = {"duration_s": duration, "path_length_m": trajectory_of(frames).length}
    if len(given):
        flight["top_speed_m_s"] = float(np.linalg.norm(given["velocity"], axis=1).max())
        flight["height_range_m"] = float(np.ptp(given["position"][:, 2]))
        flight["final_position_sigma_m"] = float(np.linalg.norm(given["position_sigma"][-1]))
        flight["median_matches"] = float(np.median(given["matches"]))
        flight["time_offset_s"] = float(given["time_offset"][-1])
        flight["readout_time_s"] = float(given["readout"][-1])
        flight["mounting_error_deg"] = float(np.degrees(np.linalg.norm(given["mounting_error"][-1])))

    # A camera without noise repeats itself at rest, which takes some frames to notice.
    harmless = {"images_frozen": frames["at_rest"].sum() + frames["at_rest"].argmax() if len(frames) else 0}
    warnings = [
        text.format(counts[name])
        for name, text in _COUNT_WARNINGS.items()
        if counts.get(name, 0) > harmless.get(name, 0)
    ]
    if tracked < _LEAST_POSED_SHARE * len(frames) or not tracked:
        warnings.insert(0, f"Only {tracked} of {len(frames)} frames have a pose.")
    if flight.get("mounting_error_deg", 0.0) > _LARGE_EXTRINSIC_ERROR:
        warnings.append(f"The camera is mounted {flight['mounting_error_deg']:.1f} degrees off its calibration.")
    if len(given) and (noise := float(np.median(given["track_noise"]))) > _NOISY_TRACKS:
        warnings.append(
            f"The tracks scatter {noise:.1f} times as much as the images' noise explains, so they count for less and "
            "the uncertainty is larger. Plants in the wind, a shaking rolling shutter or edges at other depths do that."
        )
    if (lost := int((given["health"] == Health.LOST.value).sum())) > 0:
        warnings.append(f"{lost} pose(s) were given while the filter was lost, because restart_when_lost is off.")
    if (coasting := int((health == Health.COASTING.value).sum())) > 0.01 * len(frames):
        warnings.append(f"For {coasting} frame(s) too few landmarks matched, and the pose rested on the IMU alone.")
    return {
        "version": __version__,
        "counts": {
            "frames": len(frames),
            "poses": len(given),
            "odometry_poses": tracked,
            "landmarks": landmark_count,
            "resamplings": int(frames["resampled"].sum()),
            **counts,
        },
        "flight": flight,
        "health": {
            "final": str(health[-1]) if len(frames) else Health.STARTING.value,
            "frames_at_rest": int(frames["at_rest"].sum()),
            "frames": {state.value: int((health == state.value).sum()) for state in Health},
        },
        "errors": comparison.figures() if comparison else None,
        "warnings": warnings,
    }
