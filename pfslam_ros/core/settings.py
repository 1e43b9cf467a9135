"""The settings: one flat set of names, the same in a config file, after --set and as node parameters."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import pydantic
from pydantic import BaseModel, Field

from pfslam_ros.core.errors import PfslamError

_MOST_JOINT_PARTICLES = 256
_FEWEST_OBJECT_PARTICLES = 200


class Settings(BaseModel):
    """Only what pydantic 1 and 2 share is used here: Humble and Jazzy install version 1."""

    image_topic: str = Field(default="", description="Image or CompressedImage topic. Empty: find it.")
    camera_info_topic: str = Field(default="", description="CameraInfo topic. Empty: the one beside the image topic.")
    imu_topic: str = Field(default="", description="Imu topic. Empty: find it.")
    gimbal_topic: str = Field(default="", description="DJI's gimbal angles, or a TF topic. Empty: find it. none: off.")
    height_topic: str = Field(default="", description="Barometric height or pressure. Empty: find it. none: off.")
    range_topic: str = Field(default="", description="A downward rangefinder. Empty: find it. none: off.")
    rig: Literal["auto", "none", "m100"] = Field(
        default="auto", description="A known vehicle. auto: recognise it from a bag's topics."
    )
    mask: str = Field(default="", description="An image that is black where the camera sees the airframe.")
    calibration: str = Field(
        default="", description="Calibration file or folder; it overrides CameraInfo and /tf_static."
    )
    detector: Literal["patches", "orb", "sift", "surf"] = Field(
        default="patches", description="Track patches, or detect points anew in each image and match their descriptors."
    )
    selection: Literal["flock", "random", "grid"] = Field(
        default="flock", description="The rule that chooses new points."
    )
    frame_rate: float = Field(default=0.0, ge=0, le=1000, description="Most images used a second. 0: all.")
    max_features: int = Field(default=100, ge=20, le=5000, description="Points tracked or detected in each image.")
    max_landmarks: int = Field(default=50, ge=15, le=300, description="Landmarks in view that the filter uses.")
    particle_kind: Literal["joint", "independent", "objects"] = Field(
        default="joint", description="What a particle holds."
    )
    particles: int = Field(
        default=8, ge=1, le=5000, description="Number of particles; of joint ones, the most at once."
    )
    outlier_removal: bool = Field(default=True, description="Remove matches that the predicted motion rules out.")
    restart_when_lost: bool = Field(
        default=True, description="Off, a lost filter goes on giving poses: for experiments only."
    )
    start_height: float = Field(
        default=0.0, ge=0, le=10000, description="Distance to the ground at the first image. 0: unknown."
    )
    imu_noise_scale: float = Field(
        default=1.0, ge=0.01, le=1000.0, description="Factor on the IMU's noise densities, for a badly shaken IMU."
    )
    time_offset: float = Field(
        default=0.0, ge=-0.4, le=0.4, description="First guess at the seconds to add to an image's stamp."
    )
    readout_time: float = Field(
        default=0.0, ge=-0.1, le=0.1, description="First guess at a rolling shutter's seconds from top row to bottom."
    )
    gravity_m_s2: float = Field(
        default=0.0, ge=0, le=30, description="Local gravity in m/s2. 0: estimate it, from 9.81 ± 0.015."
    )
    clock_gap: float = Field(
        default=0.0, ge=-4e9, le=4e9, description="Seconds from the camera's clock to the IMU's. 0: found if over 5 s."
    )
    gyro_unit: Literal["rad/s", "deg/s"] = Field(default="rad/s", description="The gyro's unit.")
    accel_unit: Literal["m/s2", "g"] = Field(default="m/s2", description="The accelerometer's unit.")
    gyro_scale: float = Field(
        default=1.0, ge=-1000, le=1000, description="Factor on the gyro's readings. -1 reverses their signs."
    )
    accel_scale: float = Field(
        default=1.0, ge=-1000, le=1000, description="Factor on the accelerometer's readings. -1 reverses their signs."
    )
    add_gravity: bool = Field(
        default=False, description="Put gravity back into the readings, by the IMU's orientation."
    )
    imu_axes: Literal["as_given", "frd"] = Field(
        default="as_given",
        description="frd: the readings are forward-right-down, and the transform is for forward-left-up.",
    )
    invert_extrinsic: bool = Field(
        default=False, description="The camera-to-IMU transform is given the wrong way round."
    )
    camera_axes: Literal["optical", "link"] = Field(
        default="optical", description="link: the transform leads to the camera's body frame, x forward and z up."
    )
    update_rate: float = Field(
        default=5.0, ge=0, le=1000, description="Updates a second while the view changes little. 0: every frame."
    )
    shed_load: bool = Field(default=True, description="Nodes that cannot keep up lower their rates, and say so.")
    refine: bool = Field(default=True, description="Run the mapper: close loops, refine the flight, save a map.")
    map: str = Field(default="", description="A saved map to relocalise in. Empty: start a new one.")
    extend_map: bool = Field(default=True, description="Add this flight to the saved map. Off: only localise.")
    objects: str = Field(default="", description="A folder of prepared objects to use as landmarks. Empty: none.")
    mask_topic: str = Field(default="", description="Image topic with your own masks of them. Empty: their networks.")
    object_rate: float = Field(default=5.0, ge=0.1, le=1000, description="Most images segmented a second.")
    object_iou: float = Field(default=0.9, ge=0.7, le=1, description="Least IoU at which a new object is believed.")
    orthophoto: str = Field(default="", description="A GeoTIFF, or a folder of them, to find the flight in.")
    near: str = Field(default="", description="LAT,LON,RADIUS in degrees and metres: where to search. Empty: all over.")
    orthophoto_sigma_m: float = Field(default=1.0, ge=0, le=40, description="The orthophoto's own error of position.")
    use_gnss: bool = Field(
        default=False, description="Use GNSS for the position on Earth, while it agrees with vision."
    )
    gnss_topic: str = Field(default="", description="NavSatFix topic. Empty: find it.")
    seed: int = Field(default=0, ge=0, le=2**31 - 1, description="Seed of the random numbers.")

    # What may be published: docs/contract.md explains these.
    odometry_rate: float = Field(
        default=50.0,
        ge=0.001,
        le=100000,
        description="Most odometry messages a second; never more than the IMU's rate.",
    )
    max_coast_s: float = Field(
        default=5.0, ge=0.5, le=60, description="Seconds for which poses are given on the IMU alone."
    )
    max_blind_s: float = Field(
        default=30.0, ge=0.5, le=600, description="Seconds on the IMU alone after which the filter starts again."
    )
    probation_s: float = Field(
        default=1.0,
        ge=0,
        le=60,
        description="Seconds of good tracking that a lost filter must show before it gives poses.",
    )
    min_matches: int = Field(
        default=6, ge=1, le=300, description="Matched landmarks below which a frame counts as blind."
    )
    min_agreement: float = Field(
        default=0.5, ge=0, le=1, description="Share of its tracks that the filter must accept, over about a second."
    )
    safe_velocity_sigma_m_s: float = Field(
        default=0.6, ge=0.01, le=100, description="Velocity sigma in m/s above which no pose is given."
    )
    max_velocity_sigma_m_s: float = Field(
        default=3.0, ge=0.01, le=100, description="Velocity sigma in m/s at which a blind filter starts again."
    )
    max_speed_m_s: float = Field(
        default=200.0, ge=0.1, le=1000, description="Speed in m/s above which the scale counts as having run away."
    )
    max_gyro_bias_rad_s: float = Field(
        default=0.3, ge=0.001, le=10, description="Gyro bias in rad/s above which the filter starts again."
    )
    max_accel_bias_m_s2: float = Field(
        default=1.0, ge=0.01, le=20, description="Accelerometer bias in m/s2 above which the filter starts again."
    )
    max_correction_m_s: float = Field(
        default=0.5, ge=0.01, le=1000, description="Speed in m/s at which corrections may move the vehicle in odom."
    )
    landed_height_m: float = Field(
        default=1.0,
        ge=0,
        le=100,
        description="Metres from the ground within which a blind, quiet vehicle may have landed.",
    )
    max_respawn_s: float = Field(
        default=60.0, ge=0, le=600, description="Seconds without a filter node across which odom is carried on."
    )

    # The rest are for independent particles only.
    motion: Literal["imu", "wheels", "auto"] = Field(
        default="imu",
        description="What drives the motion model. auto: the IMU, or wheel odometry where there is no IMU.",
    )
    odometry_topic: str = Field(default="", description="Odometry topic of a wheeled robot. Empty: find it.")
    proposal: Literal["motion", "homography", "unscented"] = Field(
        default="motion", description="How new poses are drawn."
    )
    weighting: Literal["stratified", "penalty", "lowest_common", "no_gating", "plain_gating", "truncated"] = Field(
        default="stratified", description="How matches are gated and turned into weights."
    )
    epipolar_likelihood: bool = Field(default=False, description="Also weigh by points that are not landmarks yet.")
    landmark_model: Literal["inverse_depth", "triangulated"] = Field(
        default="inverse_depth", description="Undelayed inverse-depth landmarks, or 3D points from two views."
    )
    landmark_update: Literal["extended", "unscented"] = Field(
        default="extended", description="Each landmark's Kalman filter."
    )
    resample_below: float = Field(
        default=0.25, ge=0, le=1, description="Effective sample size, as a share of the particles."
    )
    evolution_steps: int = Field(
        default=0, ge=0, le=100, description="Rounds of crossover and mutation after a resampling."
    )
    pixel_sigma: float = Field(default=5.0, ge=0.1, le=100, description="Noise assumed of a detected point, in pixels.")
    position_noise: float = Field(
        default=0.12, ge=0, le=100, description="Process noise with an IMU, in m per root second."
    )
    velocity_noise: float = Field(
        default=0.035, ge=0, le=100, description="The same for velocity, in m/s per root second."
    )
    attitude_noise: float = Field(
        default=0.0002, ge=0, le=1, description="The same for attitude, in rad per root second."
    )
    start_velocity: tuple[float, float, float] = Field(
        default=(0.0, 0.0, 0.0), description="Velocity in the IMU's frame at the first image; used with start_height."
    )

    @property
    def maps(self) -> bool:
        """Whether the mapper runs. The papers' filters keep a map in each particle instead."""
        return self.refine and self.particle_kind == "joint"

    @property
    def locates(self) -> bool:
        """Whether the georeference stage runs."""
        return bool(self.orthophoto) or self.use_gnss

    @property
    def makes_keyframes(self) -> bool:
        return self.maps or self.locates

    def as_dict(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in self}


@dataclass(frozen=True)
class SettingInfo:
    default: Any
    description: str
    allowed: str  # in words


@cache
def describe_settings() -> dict[str, SettingInfo]:
    schema = Settings.schema() if pydantic.VERSION.startswith("1.") else Settings.model_json_schema()
    defaults = Settings().as_dict()
    return {
        name: SettingInfo(defaults[name], entry["description"], _allowed(entry))
        for name, entry in schema["properties"].items()
    }


def _allowed(entry: Mapping[str, Any]) -> str:
    if "enum" in entry:
        return f"one of {', '.join(entry['enum'])}"
    kinds = {"integer": "a whole number", "number": "a number", "boolean": "true or false", "array": "[x, y, z]"}
    limits = f" from {entry['minimum']} to {entry['maximum']}" if "minimum" in entry else ""
    return kinds.get(entry["type"], "text") + limits


def refuse_unknown_names(values: Mapping[str, Any]) -> None:
    known = describe_settings()
    for name in values:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.0)[0]
            raise PfslamError(f"unknown setting '{name}'; did you mean '{nearest}'?")


def make_settings(values: Mapping[str, Any]) -> Settings:
    refuse_unknown_names(values)
    for name, value in values.items():
        if isinstance(value, str) and "\ufffd" in value:
            raise PfslamError(f"setting '{name}' has letters in an unknown code page; save the file as UTF-8")
        if isinstance(value, float) and not math.isfinite(value):
            raise PfslamError(f"setting '{name}' must be {describe_settings()[name].allowed}, not {value}")
    try:
        settings = Settings(**values)
    except pydantic.ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise PfslamError(
            f"setting '{name}' must be {describe_settings()[name].allowed}, not {values[name]!r:.80}"
        ) from None
    _refuse_senseless_combinations(settings)
    return settings


def _refuse_senseless_combinations(settings: Settings) -> None:
    values, known = settings.as_dict(), describe_settings()
    if (kind := settings.particle_kind) != "independent":
        for name in list(known)[list(known).index("motion") :]:
            if values[name] != known[name].default:
                raise PfslamError(f"{name}={values[name]} needs particle_kind=independent, not {kind}; try a --preset")
    if settings.particle_kind == "joint" and settings.particles > _MOST_JOINT_PARTICLES:
        raise PfslamError(f"particle_kind=joint takes at most {_MOST_JOINT_PARTICLES} particles")
    _refuse_senseless_objects(settings)
    if settings.map and not settings.maps:
        raise PfslamError("a saved map needs the mapper: refine=true (no --no-refine) and particle_kind=joint")
    if settings.locates and settings.particle_kind != "joint":
        raise PfslamError(f"an orthophoto and use_gnss need particle_kind=joint, not {settings.particle_kind}")
    if near_of(settings) and not settings.orthophoto:
        raise PfslamError("near says where to search an orthophoto: give --orthophoto FILE_OR_FOLDER")
    if settings.motion != "imu" and settings.proposal == "homography":
        raise PfslamError(f"proposal=homography corrects a flying camera and needs motion=imu, not {settings.motion}")
    if settings.motion == "imu" and settings.odometry_topic:
        raise PfslamError("odometry_topic needs motion=wheels or motion=auto")
    if not (settings.gyro_scale and settings.accel_scale):
        raise PfslamError("gyro_scale and accel_scale are factors, and cannot be 0; 1 leaves the readings as they are")
    if not all(map(math.isfinite, settings.start_velocity)):
        raise PfslamError("start_velocity must be finite")
    if any(settings.start_velocity) and not settings.start_height:
        raise PfslamError("start_velocity needs start_height")


def near_of(settings: Settings) -> tuple[float, float, float] | None:
    """Parse `near` into latitude, longitude and radius, or return None if it is empty."""
    if not settings.near:
        return None
    with suppress(ValueError):
        latitude, longitude, radius = map(float, settings.near.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180 and 0 < radius < math.inf:
            return latitude, longitude, radius
    raise PfslamError(
        f"near must be LAT,LON,RADIUS in degrees and metres, as in 47.1,8.2,500, not {settings.near!r:.80}"
    )


def _refuse_senseless_objects(settings: Settings) -> None:
    if not settings.objects and (settings.particle_kind == "objects" or settings.mask_topic):
        raise PfslamError("particle_kind=objects and mask_topic need prepared objects: give --objects DIR")
    if settings.objects and settings.particle_kind == "independent":
        raise PfslamError("objects need particle_kind=joint or particle_kind=objects, not independent")
    if settings.particle_kind == "objects" and settings.particles < _FEWEST_OBJECT_PARTICLES:
        raise PfslamError(f"particle_kind=objects takes at least {_FEWEST_OBJECT_PARTICLES} particles")
