"""New landmarks of a joint particle: their first inverse depths, and how their errors depend on the state's."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import added, axes_across, column, dot, row
from pfslam_ros.estimation.state.navigation import LENS, NAV_SIZE, RIG, SHUTTER

# Relative standard deviations of inverse depth: of the whole scene while no landmark measures it, and of one new
# landmark against the others.
SCENE_SIGMA, _RELIEF_SIGMA = 0.5, 0.6
_NEIGHBOURHOOD = 0.2  # radians
_LENS, _RIG = LENS.start, RIG.start


@kernel
def guess_depths(
    rays: Floats2, peer_rays: Floats2, peer_nearness: Floats1, peers: Integers, landmarks: Floats2, scene: float
) -> tuple[Array, Array, Array]:
    """Return inverse depths along the rays, their Jacobian by the landmarks' inverse depths, and their covariance.

    Each is a weighted mean of its neighbours' inverse distances, or `scene` if there are no peers. A prior in metres
    would act as a measurement of the scale, repeated for every landmark.
    """
    guesses, by_landmarks = np.zeros(len(rays)), np.zeros((len(rays), len(landmarks)))
    covariance, mean, variance = np.zeros((len(rays), len(rays))), 0.0, 0.0
    if not len(peers):
        guesses[:], covariance[:] = scene, (SCENE_SIGMA * scene) ** 2
    for nearness in peer_nearness:
        mean += nearness / len(peers)
    for nearness in peer_nearness:
        variance += (nearness - mean) ** 2 / len(peers)
    for n in range(len(rays)):
        total = 0.0
        for k in range(len(peers)):
            apart = added(row(rays, n), -1.0, row(peer_rays, k))
            by_landmarks[n, peers[k]] = weight = 1 / (dot(apart, apart) + _NEIGHBOURHOOD**2) ** 2
            total += weight
        for k in range(len(peers)):
            share = by_landmarks[n, peers[k]] / total * peer_nearness[k]
            guesses[n] += share
            by_landmarks[n, peers[k]] = share / landmarks[peers[k], 2]
        covariance[n, n] += max((_RELIEF_SIGMA * max(guesses[n], mean)) ** 2, variance)
    return guesses, by_landmarks, covariance


@kernel
def linearised(
    rays: Floats2,
    whitening: Floats3,
    by_shutter: Floats3,
    by_lens: Floats3,
    rig: Floats1,
    camera_jacobian: Floats2,
    inverse_depths: Floats1,
    by_landmarks: Floats2,
    depth_covariance: Floats2,
    state_size: int,
) -> tuple[Array, Array, Array]:
    """Return the landmarks, the Jacobian of the new anchor and them by the state, and their independent covariance.

    A landmark's offsets from its measured ray hold the corrections for the lens and for the rolling shutter.
    """
    count, first_depth = len(rays), state_size - 3 * by_landmarks.shape[1] + 2
    landmarks, by_state = np.zeros((count, 3)), np.zeros((6 + 3 * count, state_size))
    covariance = np.zeros((6 + 3 * count, 6 + 3 * count))
    for i in range(6):
        for j in range(NAV_SIZE):
            by_state[i, j] = camera_jacobian[i, j]
    for n in range(count):
        axes, first = axes_across(row(rays, n)), 6 + 3 * n
        for i in range(2):
            for k in range(len(SHUTTER)):
                by_state[first + i, SHUTTER[k]] = -dot(axes[i], column(by_shutter[n], 0, k))
                landmarks[n, i] += by_state[first + i, SHUTTER[k]] * rig[SHUTTER[k] - _RIG]
            for k in range(by_lens.shape[2]):
                by_state[first + i, _LENS + k] = dot(axes[i], column(by_lens[n], 0, k))
                landmarks[n, i] += by_state[first + i, _LENS + k] * rig[_LENS - _RIG + k]
        # The offsets' covariance is the inverse of A'A, where A = [a b; c d] whitens them.
        a, b = dot(row(whitening[n], 0), axes[0]), dot(row(whitening[n], 0), axes[1])
        c, d = dot(row(whitening[n], 1), axes[0]), dot(row(whitening[n], 1), axes[1])
        over = 1 / (a * d - b * c) ** 2
        covariance[first, first], covariance[first + 1, first + 1] = (b * b + d * d) * over, (a * a + c * c) * over
        covariance[first, first + 1] = covariance[first + 1, first] = -(a * b + c * d) * over
        landmarks[n, 2] = inverse_depths[n]
        for k in range(by_landmarks.shape[1]):
            by_state[first + 2, first_depth + 3 * k] = by_landmarks[n, k]
        for k in range(count):
            covariance[first + 2, 8 + 3 * k] = depth_covariance[n, k]
    return landmarks, by_state, covariance
