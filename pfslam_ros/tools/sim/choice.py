"""Which flight to simulate and over which ground, as launch arguments and node parameters say it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.sim.flaws import FLAWS
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.ground import read_photo
from pfslam_ros.tools.sim.scenarios import SCENARIOS, Scenario
from pfslam_ros.tools.sim.sorties import SORTIES, sortie

GROUND_OPTIONS = {
    "world_seed": "Seed of the generated ground, and of the built-in simulator's wind and noise.",
    "photo": "An aerial photograph to fly over. Empty: generated farmland.",
    "metres_per_pixel": "Size of the ground picture's pixels. 0: the scenario's.",
}
FLIGHT_OPTIONS = {
    "scenario": "One of the flights of `pfslam simulate`.",
    "duration": "Seconds after which the flight stops early. 0: all of it.",
    **GROUND_OPTIONS,
}
_PIXEL_METRES = (0.001, 10.0)


def named_scenario(name: str, flaws: str, seed: int) -> Scenario:
    return sortie(SORTIES[name], flaws, seed) if name in SORTIES else replace(SCENARIOS[name], flaws=FLAWS[flaws])


@dataclass(frozen=True)
class FlightChoice:
    scenario: str = "loops"
    duration: float = 0.0
    world_seed: int = 0
    photo: str = ""
    metres_per_pixel: float = 0.0

    def __post_init__(self) -> None:
        if self.scenario not in (known := [*SCENARIOS, *SORTIES]):
            raise PfslamError(f"unknown scenario '{self.scenario}'; the scenarios are: {', '.join(known)}")
        for name, value in (("duration", self.duration), ("world_seed", self.world_seed)):
            if not 0 <= value < math.inf:
                raise PfslamError(f"'{name}' must be 0 or more, not {value}")
        finest, coarsest = _PIXEL_METRES
        if self.metres_per_pixel and not finest <= self.metres_per_pixel <= coarsest:
            raise PfslamError(f"'metres_per_pixel' must be from {finest} to {coarsest:g}, not {self.metres_per_pixel}")
        if self.photo and self.chosen_scenario().layout:
            raise PfslamError(f"{self.scenario} draws its own ground and takes no photograph")

    @staticmethod
    def from_arguments(given: Mapping[str, str]) -> FlightChoice:
        """Parse launch arguments. Empty or absent ones keep their defaults, and unknown names are ignored."""
        kinds = {field.name: type(field.default) for field in fields(FlightChoice) if given.get(field.name)}
        return FlightChoice(**{name: parse_argument(name, given[name], kind) for name, kind in kinds.items()})

    def chosen_scenario(self) -> Scenario:
        scenario = named_scenario(self.scenario, "none", self.world_seed)
        return replace(scenario, metres_per_pixel=self.metres_per_pixel or scenario.metres_per_pixel)

    def picture(self) -> Array | None:
        return read_photo(Path(self.photo).expanduser()) if self.photo else None

    def fly(self) -> tuple[Recording, Trajectory]:
        return simulate(self.chosen_scenario(), self.world_seed, self.duration or None, self.picture())


def parse_argument(name: str, text: str, kind: type) -> Any:
    try:
        return kind(text)
    except ValueError:
        raise PfslamError(f"'{name}' must be a {'whole ' if kind is int else ''}number, not {text!r}") from None
