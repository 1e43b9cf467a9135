"""Keeps the camera's time offset across starts, and decides when the gyro comparison overrules the filter."""

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import TIME_OFFSET

_OFFSET_SIGMA = 0.02  # seconds
_LONGEST_DRAG = 0.15  # seconds; a start that moves its offset further ends overconfident and milliseconds off
_DISPUTE, _AGREEMENT = 3.5, 2.0  # standard deviations
_LASTING_NS = 2_500_000_000  # three of the gyro's comparisons


@dataclass(frozen=True)
class Timing:
    """The camera's time offset and its sigma, in seconds."""

    offset: float
    offset_sigma: float = _OFFSET_SIGMA


class TimingKeeper:
    def __init__(self, first_guess: Timing) -> None:
        self.timing, self._last_found = first_guess, np.inf
        self._confirmed, self._undisputed_ns = False, 0

    def keep(self, estimate: Estimate) -> None:
        offset_sigma = np.sqrt(estimate.covariance[TIME_OFFSET, TIME_OFFSET])
        if 0 < offset_sigma < _OFFSET_SIGMA / 4 and estimate.nav.metadata.image_ns:
            self.timing = Timing(estimate.nav.time_offset)

    def is_corrected_by(self, metadata: FrameMetadata, stamp_ns: int, held_offset: float, gives_pose: bool) -> bool:
        """Whether the time offset is too far off for this start to converge. The next start then uses the new one.

        The gyro comparison has occasional outliers. It overrules a filter that gives poses only if the disagreement
        persists, and never once the two have agreed: a real jump would make the filter lose its matches anyway.
        """
        if abs(held_offset - self.timing.offset) > _LONGEST_DRAG:
            self.timing = Timing(held_offset, 3 * _OFFSET_SIGMA)  # the offset may have much further to go
            return True
        found, sigma = metadata.found_offset
        gap = abs(found - held_offset)
        if not gives_pose:  # a start that has moved its offset far is too overconfident to converge
            gap = max(gap, abs(found - self.timing.offset))
        self._confirmed = gives_pose and (self._confirmed or gap < _AGREEMENT * sigma)
        if not sigma or gap < _DISPUTE * sigma or abs(found - self._last_found) < _AGREEMENT * sigma:
            self._undisputed_ns = stamp_ns
            return False
        if self._confirmed or (gives_pose and stamp_ns - self._undisputed_ns < _LASTING_NS):
            return False
        self.timing = replace(self.timing, offset=found, offset_sigma=max(sigma, _OFFSET_SIGMA))
        self._last_found = found
        return True
