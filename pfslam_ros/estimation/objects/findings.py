"""A run's results for objects: their rows of the map, and counts of updates, failures and faults."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.objects.tracker import ObjectTracker, Observation
from pfslam_ros.estimation.state.object_rows import merged_objects, moved_objects, name_of, no_objects


class Findings:
    def __init__(self) -> None:
        self.objects = self._before_restart = no_objects()  # MAP_OBJECT rows in `map`
        self.counts: Counter[str] = Counter(updates=0, failed_updates=0, occluded=0, stray_foreground=0)
        self._tracker: ObjectTracker | None = None
        self._iou_sum, self._counted_ns = 0.0, 0

    def count(self, stamp_ns: int, observations: Sequence[Observation], silhouettes: int, iou: float) -> None:
        if stamp_ns <= self._counted_ns:  # initialisation processes its frames twice
            return
        self._counted_ns = stamp_ns
        self._iou_sum += iou
        self.counts.update(
            updates=1,
            failed_updates=int(not any(seen.usable for seen in observations)),
            occluded=int(any(seen.inspection.occluded for seen in observations)),
            stray_foreground=int(silhouettes > len(observations) or any(s.inspection.stray for s in observations)),
        )

    def place(self, tracker: ObjectTracker, T_map_world: Pose) -> None:
        if tracker is not self._tracker:
            self._tracker, self._before_restart = tracker, self.objects
        self.objects = merged_objects(self._before_restart, moved_objects(tracker.objects(), T_map_world))

    def figures(self) -> dict[str, Any]:
        found = [
            {
                "name": name_of(row),
                "position_m": row["position"].tolist(),
                "quaternion_xyzw": row["quaternion"].tolist(),
                "sigma_m": float(row["sigma"]),
                "sightings": int(row["sightings"]),
                "hypotheses": int(row["hypotheses"]),
            }
            for row in self.objects
        ]
        updates = self.counts["updates"]
        return {**self.counts, "mean_iou": self._iou_sum / updates if updates else None, "found": found}
