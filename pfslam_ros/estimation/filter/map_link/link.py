"""The filter's side of its link with the mapper: keyframes go out, and map corrections come back."""

from collections import deque
from dataclasses import replace

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.views import View
from pfslam_ros.estimation.filter.loop import Step
from pfslam_ros.estimation.filter.map_link.drift import Drift
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe, KeyframeChain, key_points
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection, MapToOdom
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.rig import RigPrior

_MOST_WAITING_VIEWS = 50


class MapLink:
    """Connects one run of the filter to the mapper."""

    def __init__(self, T_imu_cam: Pose, rig: RigPrior, in_saved_map: bool, makes_keyframes: bool) -> None:
        self._T_imu_cam, self._rig, self._makes_keyframes = T_imu_cam, rig, makes_keyframes
        self.map_to_odom = MapToOdom(in_saved_map)
        self._views: deque[View] = deque(maxlen=_MOST_WAITING_VIEWS)
        self._chain, self.drift = KeyframeChain(), Drift()
        self._was_tracking = False
        self.run_ns = 0

    def add_view(self, view: View) -> None:
        self._views.append(view)

    def has_view(self, image_ns: int) -> bool:
        return any(view.stamp_ns == image_ns for view in self._views)

    def add_correction(self, correction: MapCorrection) -> None:
        if correction.tracking:
            self.map_to_odom.offer(correction)

    def follow(self, motion: Motion, step: Step | None, tracking: bool) -> list[Keyframe]:
        """Take each frame, and return the keyframes that are due."""
        self.run_ns = self.run_ns or motion[0].start_ns
        if step and tracking:
            self.drift.follow(step.estimate, self._was_tracking)
        self._was_tracking = tracking
        if not self._makes_keyframes:
            return []
        return self._chain.add(motion, self._as_keyframe(step, tracking) if step else None)

    def close(self) -> list[Keyframe]:
        """Return a last keyframe for the frames since the previous one, for use when the input may have ended."""
        return self._chain.close()

    def in_map(self, estimate: Estimate) -> Estimate | None:
        return self.map_to_odom.in_map(estimate, self.drift.variances)

    def _as_keyframe(self, step: Step, tracking: bool) -> Keyframe:
        estimate = step.estimate
        view = next((view for view in reversed(self._views) if view.stamp_ns == estimate.nav.metadata.image_ns), None)
        if view:  # after a step back of the clock, a later image may have the same stamp
            self._views = deque((one for one in self._views if one is not view), _MOST_WAITING_VIEWS)
        return Keyframe(
            run_ns=self.run_ns,
            estimate=estimate,
            tracking=tracking,
            T_imu_cam=self._T_imu_cam,
            scene_distance=step.scene_distance,
            drift=self.drift.variances,
            T_map_world=self.map_to_odom.T_map_world,
            points=key_points(step.still_points),
            scale_sigma=min(step.scale_sigma, 1.0),
            lens=self._rig.camera,
            view=view and replace(view, stamp_ns=estimate.stamp_ns),
        )
