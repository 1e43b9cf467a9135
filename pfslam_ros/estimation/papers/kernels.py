"""The compiled work for each landmark and particle.

A landmark in a particle is one row of floats. Its six-element state is the anchor and three parameters: two
offsets from the shared first ray and an inverse depth, or else a 3D point. The anchor has no uncertainty (paper 1,
equation 9) and so never moves; only the 3x3 covariance of the parameters is stored.
"""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.compiled import compiled

ANCHOR, MEAN, COVARIANCE = 0, 3, 6
LAST_VIEW = 15  # unit vector to the landmark at its last update
MATCHES, MISSES, MATCHED_AT, REMOVED = 18, 19, 20, 21
ROW = 22
# The columns of a row from `innovate`: the innovation, its covariance (xx, xy, yy), the cross-covariance (3x2), and the
# unit vector to the landmark.
INNOVATION, SPREAD, CROSS, VIEW = 0, 2, 5, 11
RESULT = 14
_BEHIND = 1e6
# Sigma points of three dimensions with alpha 1, beta 0, gamma 2.
_SIGMA_REACH, _CENTRE_WEIGHT, _SIDE_WEIGHT = np.sqrt(5.0), 0.4, 0.1

Triple = tuple[float, float, float]


@compiled
def _towards(row: Array, B: Array, points: bool, a: float, b: float, c: float, p: Array) -> Triple:
    """Return the vector from the camera at p to a landmark with parameters a, b, c, up to a positive factor."""
    if points:
        return a - p[0], b - p[1], c - p[2]
    return (
        B[0, 0] * a + B[0, 1] * b + B[0, 2] + c * (row[ANCHOR] - p[0]),
        B[1, 0] * a + B[1, 1] * b + B[1, 2] + c * (row[ANCHOR + 1] - p[1]),
        B[2, 0] * a + B[2, 1] * b + B[2, 2] + c * (row[ANCHOR + 2] - p[2]),
    )


@compiled
def _in_camera(R: Array, t: Triple) -> Triple:
    return (
        R[0, 0] * t[0] + R[1, 0] * t[1] + R[2, 0] * t[2],
        R[0, 1] * t[0] + R[1, 1] * t[1] + R[2, 1] * t[2],
        R[0, 2] * t[0] + R[1, 2] * t[1] + R[2, 2] * t[2],
    )


@compiled
def _dot(vector: Array, t: Triple) -> float:
    return vector[0] * t[0] + vector[1] * t[1] + vector[2] * t[2]


@compiled
def _offset(R: Array, t: Triple, ray: Array, whitening: Array) -> Triple:
    """Return the whitened offset (x, y) of the direction t from the measured ray, and t's length along that ray."""
    seen = _in_camera(R, t)
    along = _dot(ray, seen)
    if along <= 0:
        return _BEHIND, _BEHIND, 1.0
    return _dot(whitening[0], seen) / along, _dot(whitening[1], seen) / along, along


@compiled
def offsets_from(rows: Array, bases: Array, points: bool, R: Array, p: Array, rays: Array, whitening: Array) -> Array:
    """Return predicted minus measured points (particles, poses, landmarks, 2), for several poses of each particle."""
    out = np.empty((R.shape[0], R.shape[1], len(rays), 2))
    for k in range(len(rays)):
        B, ray, W = bases[k], rays[k], whitening[k]
        for n in range(R.shape[0]):
            row = rows[k, n]
            for j in range(R.shape[1]):
                t = _towards(row, B, points, row[MEAN], row[MEAN + 1], row[MEAN + 2], p[n, j])
                out[n, j, k, 0], out[n, j, k, 1], _ = _offset(R[n, j], t, ray, W)
    return out


@compiled
def _linearised(
    row: Array, B: Array, points: bool, R: Array, p: Array, ray: Array, W: Array, H: Array, out: Array
) -> None:
    """Write the EKF's innovation and covariances to `out` (paper 1, equations 12 and 13)."""
    t = _towards(row, B, points, row[MEAN], row[MEAN + 1], row[MEAN + 2], p)
    x, y, along = _offset(R, t, ray, W)
    for i in range(3):  # the direction is linear in each parameter
        moved = _towards(row, B, points, row[MEAN] + (i == 0), row[MEAN + 1] + (i == 1), row[MEAN + 2] + (i == 2), p)
        change = _in_camera(R, (moved[0] - t[0], moved[1] - t[1], moved[2] - t[2]))
        longer = _dot(ray, change)
        H[0, i], H[1, i] = (_dot(W[0], change) - x * longer) / along, (_dot(W[1], change) - y * longer) / along
    out[INNOVATION], out[INNOVATION + 1], out[SPREAD], out[SPREAD + 1], out[SPREAD + 2] = -x, -y, 1.0, 0.0, 1.0
    for i in range(3):
        P_row = row[COVARIANCE + 3 * i], row[COVARIANCE + 3 * i + 1], row[COVARIANCE + 3 * i + 2]
        with_x, with_y = _dot(H[0], P_row), _dot(H[1], P_row)
        out[CROSS + 2 * i], out[CROSS + 2 * i + 1] = with_x, with_y
        out[SPREAD] += H[0, i] * with_x
        out[SPREAD + 1] += H[0, i] * with_y
        out[SPREAD + 2] += H[1, i] * with_y


@compiled
def _unscented(
    row: Array, B: Array, points: bool, R: Array, p: Array, ray: Array, W: Array, Z: Array, out: Array
) -> None:
    """Write the unscented transform's innovation and covariances to `out` (paper 3, equations 14 and 15)."""
    P = row[COVARIANCE : COVARIANCE + 9]
    l00 = np.sqrt(max(P[0], 1e-30))
    l10, l20 = P[3] / l00, P[6] / l00
    l11 = np.sqrt(max(P[4] - l10 * l10, 1e-30))
    l21 = (P[7] - l20 * l10) / l11
    columns = (l00, l10, l20), (0.0, l11, l21), (0.0, 0.0, np.sqrt(max(P[8] - l20 * l20 - l21 * l21, 0.0)))
    mean_x, mean_y = 0.0, 0.0
    for j in range(7):
        a, b, c = columns[j % 3]
        reach = _SIGMA_REACH if j < 3 else -_SIGMA_REACH if j < 6 else 0.0
        t = _towards(row, B, points, row[MEAN] + reach * a, row[MEAN + 1] + reach * b, row[MEAN + 2] + reach * c, p)
        Z[0, j], Z[1, j], _ = _offset(R, t, ray, W)
        weight = _SIDE_WEIGHT if j < 6 else _CENTRE_WEIGHT
        mean_x, mean_y = mean_x + weight * Z[0, j], mean_y + weight * Z[1, j]
    out[INNOVATION], out[INNOVATION + 1], out[SPREAD], out[SPREAD + 1], out[SPREAD + 2] = (
        -mean_x,
        -mean_y,
        1.0,
        0.0,
        1.0,
    )
    for j in range(7):
        x, y, weight = Z[0, j] - mean_x, Z[1, j] - mean_y, _SIDE_WEIGHT if j < 6 else _CENTRE_WEIGHT
        out[SPREAD] += weight * x * x
        out[SPREAD + 1] += weight * x * y
        out[SPREAD + 2] += weight * y * y
    for i in range(3):
        for axis in range(2):
            total = 0.0
            for j in range(3):
                total += columns[j][i] * (Z[axis, j] - Z[axis, j + 3])
            out[CROSS + 2 * i + axis] = _SIDE_WEIGHT * _SIGMA_REACH * total


@compiled
def innovate(
    rows: Array, bases: Array, points: bool, unscented: bool, R: Array, p: Array, rays: Array, whitening: Array
) -> Array:
    """Return a RESULT row for each landmark and particle. R and p are the particles' camera poses."""
    results, scratch = np.empty((rows.shape[0], rows.shape[1], RESULT)), np.empty((2, 7))
    for k in range(rows.shape[0]):
        B, ray, W = bases[k], rays[k], whitening[k]
        for n in range(rows.shape[1]):
            row, out = rows[k, n], results[k, n]
            if unscented:
                _unscented(row, B, points, R[n], p[n], ray, W, scratch, out)
            else:
                _linearised(row, B, points, R[n], p[n], ray, W, scratch, out)
            x, y, z = _towards(row, B, points, row[MEAN], row[MEAN + 1], row[MEAN + 2], p[n])
            length = np.sqrt(x * x + y * y + z * z)
            out[VIEW], out[VIEW + 1], out[VIEW + 2] = x / length, y / length, z / length
    return results


@compiled
def update(rows: Array, results: Array, accepted: Array, least_parallax: float, now: float) -> None:
    """Count each accepted match, and update its landmark if the view has changed enough (equations 14 to 16)."""
    most_alike = np.cos(least_parallax)
    for k in range(rows.shape[0]):
        for n in range(rows.shape[1]):
            if not accepted[k, n]:
                continue
            row, out = rows[k, n], results[k, n]
            row[MATCHES] += 1
            row[MATCHED_AT] = now
            if _dot(row[LAST_VIEW:], (out[VIEW], out[VIEW + 1], out[VIEW + 2])) > most_alike:
                continue
            xx, xy, yy = out[SPREAD], out[SPREAD + 1], out[SPREAD + 2]
            determinant = xx * yy - xy * xy
            for i in range(3):
                with_x, with_y = out[CROSS + 2 * i], out[CROSS + 2 * i + 1]
                gain_x, gain_y = (with_x * yy - with_y * xy) / determinant, (with_y * xx - with_x * xy) / determinant
                row[MEAN + i] += gain_x * out[INNOVATION] + gain_y * out[INNOVATION + 1]
                row[LAST_VIEW + i] = out[VIEW + i]
                for j in range(3):
                    row[COVARIANCE + 3 * i + j] -= gain_x * out[CROSS + 2 * j] + gain_y * out[CROSS + 2 * j + 1]
