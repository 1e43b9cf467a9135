"""Timed poses and the TUM text format: seconds, x y z, then the quaternion as x y z w."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from pfslam_ros.core import limits
from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import to_quaternion
from pfslam_ros.io.text_files import read_text


def tum_line(stamp_ns: int, position: Array, quaternion: Array) -> str:
    line = "{:.9f} {:.6f} {:.6f} {:.6f} {:.9f} {:.9f} {:.9f} {:.9f}\n"
    return line.format(Decimal(int(stamp_ns)).scaleb(-9), *position.tolist(), *quaternion.tolist())


@dataclass(frozen=True)
class Trajectory:
    stamps_ns: Array
    positions: Array
    quaternions: Array

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.diff(self.positions, axis=0), axis=1).sum())

    @staticmethod
    def from_poses(poses: Mapping[int, Pose]) -> Trajectory:
        positions, quaternions = [pose.p for pose in poses.values()], [to_quaternion(pose.R) for pose in poses.values()]
        return Trajectory(
            np.array(list(poses), np.int64), np.reshape(positions, (-1, 3)), np.reshape(quaternions, (-1, 4))
        )

    def positions_at(self, stamps_ns: Array) -> Array:
        own, wanted = self.stamps_ns - self.stamps_ns[0], stamps_ns - self.stamps_ns[0]
        return np.column_stack([np.interp(wanted, own, axis) for axis in self.positions.T])

    def as_tum(self) -> str:
        return "".join(map(tum_line, self.stamps_ns.tolist(), self.positions, self.quaternions))

    @staticmethod
    def read_tum(path: Path) -> Trajectory:
        stamps_ns, rows = [], []
        for number, line in enumerate(read_text(path, limits.TABLE_BYTES).split("\n"), start=1):
            if cells := line.partition("#")[0].split():
                try:
                    stamps_ns.append(int(Decimal(cells[0]) * 10**9))
                    rows.append(list(map(float, cells[1:])))
                    if len(rows[-1]) != 7 or not math.isfinite(sum(rows[-1])) or abs(stamps_ns[-1]) >= 2**63:
                        raise ValueError
                except (ArithmeticError, ValueError):
                    raise PfslamError(f"{path}, line {number}: expected 't x y z qx qy qz qw'") from None
        order, table = np.argsort(stamps_ns, kind="stable"), np.reshape(rows, (-1, 7))
        return Trajectory(np.array(stamps_ns, np.int64)[order], table[order, :3], table[order, 3:])
