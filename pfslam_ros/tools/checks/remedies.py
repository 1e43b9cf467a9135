"""A suspected setup mistake, with the settings or the calibration that would correct it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.settings import Settings, make_settings
from pfslam_ros.estimation.state.navigation import GYRO_MATRIX
from pfslam_ros.estimation.state.rig import FoundRig
from pfslam_ros.io.calibration.files import Calibration

GYRO_SCALES = np.r_[GYRO_MATRIX][::4]


@dataclass(frozen=True, eq=False)
class Suspect:
    kind: str
    text: str
    settings: dict[str, Any] = field(default_factory=dict)
    calibration: Calibration = field(default_factory=Calibration)
    evident: bool = False  # the data point to it; any other is only worth a try
    fitted: bool = False  # its values are rough estimates, which the filter can refine

    def finding(self, seen: str = "") -> Finding:
        text = f"{self.text} {seen}".strip()
        if self.settings and not (self.calibration.camera or self.calibration.T_imu_cam):
            return Finding.mended_by(self.kind, text, **self.settings)
        undo = f"{Finding.mended_by('', '', **self.settings).fix} " if self.settings else ""
        return Finding(self.kind, text, undo + self._to_paste(), True, tuple(self.settings.items()))

    def tuned_by(self, rig: FoundRig) -> "Suspect":
        """Return the suspect with the values that the filter estimated in a trial of this remedy."""
        if self.calibration.camera:
            return replace(self, calibration=Calibration(rig.camera))
        if T_imu_cam := self.calibration.T_imu_cam:
            return replace(self, calibration=Calibration(T_imu_cam=Pose(rig.T_imu_cam.R, T_imu_cam.p)))
        return replace(other_gyro_scale(self.settings["gyro_scale"] * gyro_factor(rig)), evident=self.evident)

    def _to_paste(self) -> str:
        if camera := self.calibration.camera:
            lens = [*np.round(camera.distortion[:4], 5).tolist(), *np.trim_zeros(list(camera.distortion[4:]), "b")]
            intrinsics = np.round([camera.fx, camera.fy, camera.cx, camera.cy], 2).tolist()
            return (
                f"Put this in a calibration file, in place of any lens there: "
                f"{{resolution: [{camera.width}, {camera.height}], intrinsics: {intrinsics}, "
                f"distortion_model: {camera.lens}, distortion_coeffs: {lens}}}"
            )
        rows = ((self.calibration.T_imu_cam or Pose.identity()).matrix().round(4) + 0.0).tolist()
        return (
            f"Put this rotation in a calibration file, with the camera's position as the last column: T_imu_cam: {rows}"
        )


def changed(settings: Settings, values: dict[str, Any]) -> Settings:
    return make_settings(settings.as_dict() | values)


def other_lens(given: Camera, camera: Camera) -> Suspect:
    text = f"The intrinsics, with a focal length of {given.fx:.0f} pixels, do not fit the images."
    return Suspect("intrinsics", text, {}, Calibration(camera), fitted=True)


def other_gyro_scale(scale: float) -> Suspect:
    text = f"The gyro reads {abs(1 / abs(scale) - 1):.0%} too {'low' if abs(scale) > 1 else 'high'}."
    return Suspect("gyro_scale", text, {"gyro_scale": float(f"{np.clip(scale, -1000, 1000):.4g}")}, fitted=True)


def gyro_factor(rig: FoundRig) -> float:
    """Return the factor that corrects the gyro's common scale error, weighting each axis by |error| / variance."""
    weights = np.abs(rig.errors[GYRO_SCALES]) / rig.sigmas[GYRO_SCALES] ** 2 + 1e-9
    return float(1 - np.average(rig.errors[GYRO_SCALES], weights=weights))
