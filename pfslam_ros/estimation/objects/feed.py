"""Buffers the segmenter's silhouettes, and gives the particles those of the current frame."""

from collections import deque
from collections.abc import Sequence

from pfslam_ros.estimation.objects.findings import Findings
from pfslam_ros.estimation.objects.pose.search import Search
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.silhouette import Silhouette, SilhouetteFrame
from pfslam_ros.estimation.objects.tracker import ObjectTracker

# In judging the filter's health, an outline that fits counts as this many matched points.
MATCHES_AN_OBJECT = 12
SCALE_SIGMA = 0.01  # the relative scale uncertainty when an object's outline sets the scale
_MOST_KEPT = 200


class ObjectFeed:
    def __init__(self, known: Sequence[KnownObject], least_iou: float) -> None:
        self.known, self.findings, self.search = known, Findings(), Search(known, least_iou)
        self.silhouettes: tuple[Silhouette, ...] = ()  # of the current frame
        self.tracker: ObjectTracker | None = None  # of the newest particles
        self._frames: deque[SilhouetteFrame] = deque(maxlen=_MOST_KEPT)

    def add(self, frame: SilhouetteFrame) -> None:
        if self._frames and frame.stamp_ns < self._frames[-1].stamp_ns:
            self._frames.clear()
        self._frames.append(frame)

    def distance_to_start_at(self, stamp_ns: int) -> float | None:
        """Return the distance to an object recognised in this frame, from which a filter can start, or None."""
        for silhouette in self.silhouettes:
            if sights := self.search.sights(silhouette, stamp_ns):
                return float(sights[0].fit.T_view_object.p[2])
        return None

    def awaits(self, image_ns: int) -> bool:
        """Return whether this image's silhouettes are still due. The segmenter also answers frames that it skips."""
        return not self._frames or self._frames[-1].stamp_ns < image_ns

    def turn_to(self, image_ns: int) -> None:
        """Select this image's silhouettes."""
        frame = next((one for one in reversed(self._frames) if one.stamp_ns == image_ns), SilhouetteFrame(image_ns))
        self.silhouettes = tuple(one for one in frame.silhouettes if one.kind < len(self.known))
