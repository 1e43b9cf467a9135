"""Rigid transforms. `T_a_b` takes a point from frame b to frame a."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array


@dataclass(frozen=True)
class Pose:
    R: Array
    p: Array

    @staticmethod
    def identity() -> Pose:
        return Pose(np.eye(3), np.zeros(3))

    def inverse(self) -> Pose:
        return Pose(self.R.T, -self.R.T @ self.p)

    def __matmul__(self, other: Pose) -> Pose:
        return Pose(self.R @ other.R, self.R @ other.p + self.p)

    def apply(self, points: Array) -> Array:
        return points @ self.R.T + self.p

    def matrix(self) -> Array:
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.R, self.p
        return matrix
