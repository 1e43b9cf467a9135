"""Short random flights with the hazards of real ones: the ground, water, dusk, and an IMU that shakes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.tools.sim.flaws import FLAWS
from pfslam_ros.tools.sim.hazards import Hazards, River
from pfslam_ros.tools.sim.rotors import Rotors
from pfslam_ros.tools.sim.scenarios import Leg, Mover, Scenario

RIGS = "careful", "hobby", "skipping"
_CAMERA = Camera(400, 300, 240.0, 240.5, 201.0, 148.0, distortion=(-0.1, 0.02))
_STANDING = 0.15  # the IMU's height on the ground, which puts the camera 10 cm up
_WAIT = Leg(4)  # the legs are smoothed, so a vehicle is at rest for the first two of these seconds


def sortie(kind: str, rig: str, seed: int) -> Scenario:
    """Draw a flight of one of the KINDS. `rig` names its FLAWS, and changes neither the path nor the hazards."""
    drawn = KINDS[kind](np.random.default_rng([seed, 8]))
    drawn = replace(drawn, camera=_CAMERA, camera_rate=10.0, rotors_above=_STANDING + 0.03, flaws=FLAWS[rig])
    # These two have the IMU hard mounted. The others have the mild vibration of a damped one.
    rotors = Rotors() if rig in ("careful", "skipping") else Rotors(amplitudes=drawn.vibration)
    return replace(drawn, vibration=(0.0, 0.0), rotors=rotors)


def _takeoff(rng: Generator) -> Scenario:
    height = rng.uniform(8, 20)
    climb = Leg(height / rng.uniform(2, 3), climb=height)
    return Scenario((_WAIT, climb, *_tour(rng, height, 3)), _STANDING, relief=1.0, hazards=_near_the_ground(rng))


def _reland(rng: Generator) -> Scenario:
    height = rng.uniform(4, 6)
    climb, landing = Leg(2.5, climb=height), (Leg(3, climb=1 - height), Leg(1.5, climb=-1))
    there, onwards = (Leg(seconds, rng.uniform(1.5, 2.5), rng.uniform(-60, 60)) for seconds in (3.5, 4))
    legs = _WAIT, climb, there, *landing, Leg(7), climb, onwards
    return Scenario(legs, _STANDING, relief=0.0, hazards=_near_the_ground(rng))


def _hover(rng: Generator) -> Scenario:
    height = float(np.exp(rng.uniform(np.log(10), np.log(80))))
    return Scenario((Leg(rng.uniform(4, 6)), *_tour(rng, height, 3)), height, relief=height / 8)


def _cruise(rng: Generator) -> Scenario:
    height = rng.uniform(15, 60)
    return Scenario(_tour(rng, height, 5), height, relief=height / 8)


def _river(rng: Generator) -> Scenario:
    """A slalom shows the scale. The straight after it crosses water that fills the image for 3 to 6 s."""
    turn = _either_way(rng, 35, 55)
    legs = Leg(3), Leg(2, 4, turn), Leg(3, 3, -2 * turn), Leg(2, 5, turn), Leg(15, 4.5)
    river = River((34.0, 34 + rng.uniform(30, 36)), _either_way(rng, 0.5, 1.5), rng.uniform(1, 2))
    return Scenario(legs, rng.uniform(9, 13), relief=0.0, hazards=Hazards(river))


def _gloom(rng: Generator) -> Scenario:
    height = rng.uniform(12, 25)
    dusk = Hazards(exposure_jumps=(rng.uniform(1, 3), rng.uniform(1.2, 1.6)), noise_gain=2.0)
    return Scenario((Leg(3), *_tour(rng, height, 4)), height, exposure=rng.uniform(0.35, 0.6), relief=2.0, hazards=dusk)


def _deck(rng: Generator) -> Scenario:
    """A barge moves along the river. The vehicle climbs from it, and turns right to the land."""
    speed, height = rng.uniform(1, 2.5), rng.uniform(8, 11)
    legs = replace(_WAIT, speed=speed), Leg(4, speed, climb=height), Leg(3, 4, -90), Leg(4, 5)
    legs_ashore = Leg(4, 3, 70), Leg(4, 5, -90)
    return Scenario(
        legs + legs_ashore,
        _STANDING,
        start_heading=90.0,
        relief=0.0,
        movers=(Mover((0.0, speed), (0.0, speed), (8.0, 16.0)),),
        hazards=replace(_near_the_ground(rng), river=River((-np.inf, 12.0), _either_way(rng, 0.3, 0.8))),
    )


def _tour(rng: Generator, height: float, count: int) -> tuple[Leg, ...]:
    """Curves of four seconds each, at speeds that suit the height."""
    fastest = min(2 + height / 5, 8)
    return tuple(
        Leg(4, fastest * rng.uniform(0.6, 1), _either_way(rng, 35, 90), min(height, 25) * rng.uniform(-0.1, 0.1))
        for _ in range(count)
    )


def _near_the_ground(rng: Generator) -> Hazards:
    shadow = _either_way(rng, 0.1, 0.35), _either_way(rng, 0.1, 0.35)
    return Hazards(shadow=shadow, defocus=rng.uniform(0.2, 1.2), dark_within=rng.uniform(0.05, 0.45))


def _either_way(rng: Generator, least: float, most: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(least, most))


KINDS: dict[str, Callable[[Generator], Scenario]] = {
    "takeoff": _takeoff,
    "reland": _reland,
    "hover": _hover,
    "cruise": _cruise,
    "river": _river,
    "gloom": _gloom,
    "deck": _deck,
}
# On the command line. `hover` alone is a scenario already.
SORTIES = {f"sortie-{kind}": kind for kind in KINDS}
