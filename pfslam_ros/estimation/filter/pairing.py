"""Pairing each motion with the frame at its end. They arrive apart, and either may be late or missing."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.features.frame import FEATURE, FeatureFrame
from pfslam_ros.estimation.inertial.integrator import Motion

_MOST_WAITING_MOTIONS = 3
_MOST_WAITING_FRAMES = 200
_MOST_SKIPPED_PIECES = 6


class Pairing:
    def __init__(self, awaits_more: Callable[[int], bool]) -> None:
        """`awaits_more` says whether anything besides its points is still to come for the image with that stamp."""
        self._awaits_more = awaits_more
        self._frames: deque[FeatureFrame] = deque(maxlen=_MOST_WAITING_FRAMES)
        self._motions: deque[Motion] = deque()
        self._skipped: Motion = ()
        self.frames_used = self.frames_skipped = 0

    def add_features(self, frame: FeatureFrame) -> None:
        if self._frames and frame.stamp_ns < self._frames[-1].stamp_ns:
            self._frames.clear()
        self._frames.append(frame)

    def add_motion(self, motion: Motion, may_skip: bool) -> None:
        """The motion up to a skipped frame is joined to the next one."""
        if self._skipped and self._skipped[-1].end_ns == motion[0].start_ns:
            motion = self._skipped + motion
        if may_skip and len(motion) < _MOST_SKIPPED_PIECES:
            self._skipped, self.frames_skipped = motion, self.frames_skipped + 1
        else:
            self._skipped = ()
            self._motions.append(motion)

    @property
    def waiting(self) -> Motion:
        return sum(self._motions, ()) + self._skipped

    def ready(self) -> Iterator[tuple[Motion, Array]]:
        """Each motion with its frame's points, or with none if the frame has failed to come."""
        while self._motions:
            image_ns = self._motions[0][-1].metadata.image_ns
            while self._frames and self._frames[0].stamp_ns < image_ns:
                self._frames.popleft()
            on_the_way = image_ns and (not self._frames or self._awaits_more(image_ns))
            if on_the_way and len(self._motions) <= _MOST_WAITING_MOTIONS:
                return
            paired = bool(self._frames) and self._frames[0].stamp_ns == image_ns
            self.frames_used += paired
            yield self._motions.popleft(), self._frames.popleft().points if paired else np.zeros(0, FEATURE)
