"""Bundle adjustment of the flight with GTSAM: keyframes, landmarks, IMU motion and loop closures."""

from dataclasses import replace

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, C, L, V, X

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.estimation.mapping.flight_graph import FlightGraph, Node, landmarks_in
from pfslam_ros.estimation.mapping.places import OPTICS, true_rays
from pfslam_ros.estimation.mapping.refinement import factors
from pfslam_ros.estimation.mapping.refinement.effort import Effort
from pfslam_ros.estimation.mapping.refinement.lens import LensCorrection
from pfslam_ros.estimation.mapping.refinement.optimiser import minimised
from pfslam_ros.estimation.state.navigation import LENS, RIG, TIME_OFFSET, WARMING

_LARGEST_MISS = 0.02  # radians; larger residuals are left out of the median
_LANDMARKS_A_CLOSURE = 10
_WEIGHTS = 0.5, 3.0
_LEAST_POSITION_SIGMA, _FIRST_HEADING_SIGMA = 0.05, 0.01
_WIDEST_RAY = 0.2  # cosine from the optical axis; the factors work on the image plane
_HELD_LANDMARK_SIGMA, _VAGUE_LANDMARK_SIGMA = 0.002, 0.5  # as shares of its distance


def refine(flight: FlightGraph, effort: Effort, first: int = 0, follow_filter: bool = False) -> bool:
    """Adjust the nodes from `first` on and their landmarks in place. On failure, change nothing and return False.

    `follow_filter` adds the filter's relative poses as factors, for when it used measurements that the graph lacks.
    """
    graph, values, nodes = gtsam.NonlinearFactorGraph(), gtsam.Values(), flight.nodes[first:]
    try:
        _add_motion(flight, first, follow_filter, graph, values)
        tied, lens = _add_landmarks(flight, first, effort, graph, values)
        if not tied:
            graph.add(factors.gauge(0, nodes[0].T_map_imu))
        result = minimised(graph, values, effort, lens.has_all_in_front if lens else None)
    except (RuntimeError, ValueError, ArithmeticError, np.linalg.LinAlgError):
        return False
    T_map_imus = [factors.from_pose3(result.atPose3(X(number))) for number in range(len(nodes))]
    T_map_solved = Pose.identity() if tied or first else _turn_back(nodes, np.array([pose.p for pose in T_map_imus]))
    for key, own in factors.SHARED.items():
        flight.rig[own] = result.atVector(key)
    flight.rig[LENS] += lens.found(result) if lens else 0.0
    for number, (node, pose) in enumerate(zip(nodes, T_map_imus, strict=True)):
        velocity, bias = result.atVector(V(number)), result.atVector(B(number))
        warmed, rig = _warmed(flight, node), flight.rig.copy()
        rig[WARMING] *= 1 - warmed
        bias = bias + warmed * flight.rig[WARMING]
        nav = replace(node.nav, R_world_imu=pose.R, p_world_imu=pose.p, v_world=velocity, bias=bias, rig=rig[RIG])
        node.nav, node.T_map_cam = nav.moved(T_map_solved), T_map_solved @ factors.from_pose3(result.atPose3(C(number)))
    flight.update_map(first)
    return True


def _turn_back(nodes: list[Node], solved: Array) -> Pose:
    """Return the yaw about the first node that best aligns the solved positions with the previous ones.

    One keyframe fixes the heading poorly, so without this the whole map would rotate at each refinement.
    """
    reported = np.array([node.nav.p_world_imu for node in nodes])
    before, after = ((positions - positions[0]) @ [1, 1j, 0] for positions in (reported, solved))
    variances = np.array([node.keyframe.variances[0] for node in nodes]) + _LEAST_POSITION_SIGMA**2
    R = exp(np.array([0.0, 0.0, np.angle(np.mean(before * after.conj() / variances) + _FIRST_HEADING_SIGMA**-2)]))
    return Pose(R, solved[0] - R @ solved[0])


def _warmed(flight: FlightGraph, node: Node) -> float:
    return factors.warmed((node.keyframe.stamp_ns - flight.nodes[0].keyframe.stamp_ns) * 1e-9)


def _add_motion(
    flight: FlightGraph, first: int, follow_filter: bool, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values
) -> None:
    nodes = flight.nodes[first:]
    for key, own in factors.SHARED.items():
        values.insert(key, flight.rig[own])
    for term in factors.rig_priors(flight.prior, flight.rig[TIME_OFFSET]):
        graph.add(term)
    for number, node in enumerate(nodes):
        values.insert(X(number), factors.to_pose3(node.T_map_imu))
        values.insert(C(number), factors.to_pose3(node.T_map_cam))
        values.insert(V(number), node.nav.v_world)
        values.insert(B(number), node.nav.bias - _warmed(flight, node) * flight.rig[WARMING])
        terms = [factors.extrinsics(number, node.keyframe)]
        if linked := node.linked and number:
            terms += factors.inertial(number, node.motion, node.excitation, _warmed(flight, nodes[number - 1]))
        else:
            terms += factors.chain_start(number, node.nav.v_world)
        if number and (follow_filter or not linked):
            before = nodes[number - 1].keyframe
            terms += factors.known_step(number, before, node.keyframe, node.T_before_imu, measured=bool(linked))
        for term in terms:
            graph.add(term)


def _add_landmarks(
    flight: FlightGraph, first: int, effort: Effort, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values
) -> tuple[bool, LensCorrection | None]:
    """Add the landmarks and their projection factors. Those of a saved map and of earlier nodes are held by priors.

    Return whether a loop closure ties the nodes to a held landmark, and the lens correction if the lens is estimated.
    """
    nodes, points = flight.nodes[first:], flight.triangulated(first)
    close = points.misses[points.misses < _LARGEST_MISS]
    typical_miss = np.median(close) if len(close) else 0.0
    fits = points.misses < max(effort.times_typical_miss * typical_miss, effort.small_miss)
    positions = flight.map.positions.copy()
    held = np.isfinite(positions[:, 0])
    held[np.setdiff1d(points.landmarks, flight.nodes[first - 1].observations["landmark"] if first else [])] = False
    free, usable = fits & ~held[points.landmarks], held.copy()
    positions[points.landmarks[free]], usable[points.landmarks] = points.positions[free], fits
    chosen, closures = _choose_landmarks(nodes, usable, effort.landmarks_a_keyframe)

    typical = float(np.median([node.scene_distance for node in nodes]))
    for landmark in np.flatnonzero(chosen).tolist():
        values.insert(L(landmark), positions[landmark])
        if held[landmark]:
            graph.add(factors.landmark_prior(landmark, positions[landmark], _HELD_LANDMARK_SIGMA * typical))
    # GTSAM takes a point for undetermined if its depth is 4096 times as uncertain as its place across the ray.
    vague = free & chosen[points.landmarks] & ~points.has_parallax
    for landmark, distance in zip(points.landmarks[vague].tolist(), points.distances[vague].tolist(), strict=True):
        graph.add(factors.landmark_prior(landmark, positions[landmark], _VAGUE_LANDMARK_SIGMA * distance))
    seen, weight = [], _weight(nodes, typical_miss) if effort.frees_lens else 1.0
    for node, closure in zip(nodes, closures, strict=True):
        observations = np.concatenate([node.observations[chosen[node.observations["landmark"]]], closure])
        observations["ray"] = true_rays(observations, flight.rig[OPTICS])
        observations["whitening"] *= weight
        seen.append(observations[observations["ray"][:, 2] > _WIDEST_RAY])
    # A landmark without parallax does not constrain the lens, and is the most likely to move behind a camera.
    telling = np.zeros(len(positions), bool)
    telling[points.landmarks[fits & points.has_parallax]] = effort.frees_lens
    through_lens = []
    for number, (node, observations) in enumerate(zip(nodes, seen, strict=True)):
        ahead = (positions[observations["landmark"]] - node.T_map_cam.p) @ node.T_map_cam.R[:, 2] > 0
        tells = telling[observations["landmark"]] & ahead
        through_lens.append(observations[tells])
        for term in factors.projections(number, observations[~tells]) + factors.projections(
            number, through_lens[-1], True
        ):
            graph.add(term)
    if lens := LensCorrection(through_lens) if any(map(len, through_lens)) else None:
        lens.add_to(graph, values, (flight.prior.mean - flight.rig)[LENS], flight.prior.sigmas[LENS])
    return any(held[closure["landmark"]].any() for closure in closures), lens


def _weight(nodes: list[Node], typical_miss: float) -> float:
    """Return the factor on the tracks' whitening that matches their sigmas to their residuals.

    The tracker's sigmas are inflated for correlated errors, but omit scene motion such as swaying plants. Tracks that
    are underweighted relative to the IMU bias the scale upwards.
    """
    whitening = np.concatenate([node.observations["whitening"] for node in nodes])
    stated_miss = np.median(2 / np.linalg.norm(whitening, axis=(1, 2)))
    return float(np.clip(stated_miss / typical_miss, *_WEIGHTS)) if typical_miss else 1.0


def _choose_landmarks(nodes: list[Node], usable: Array, a_keyframe: int) -> tuple[Array, list[Array]]:
    """Choose the landmarks to adjust and each keyframe's closure observations. Using all would only cost time."""
    times_seen = np.bincount(landmarks_in(nodes), minlength=len(usable))
    merit = np.minimum(times_seen, 8) + np.arange(len(usable)) * 0.618 % 1 * 3  # long tracks, from all over the image
    chosen, closures = np.zeros(len(usable), bool), []
    for node in nodes:
        own = node.observations["landmark"][usable[node.observations["landmark"]]]
        lasting = own[np.argsort(-merit[own] - 2 * chosen[own], kind="stable")]
        chosen[lasting[:a_keyframe]] = True
        old = node.closure_observations[usable[node.closure_observations["landmark"]]]
        closures.append(old[np.argsort(~chosen[old["landmark"]], kind="stable")[:_LANDMARKS_A_CLOSURE]])
        chosen[closures[-1]["landmark"]] = True
    return chosen, closures
