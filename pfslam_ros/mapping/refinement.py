"""Bundle adjustment of the flight with GTSAM: keyframes, landmarks, IMU motion and revisits."""

from dataclasses import replace

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, C, L, V, X

from pfslam_ros.arrays import Array
from pfslam_ros.mapping import factors
from pfslam_ros.mapping.flight_graph import FlightGraph, Node
from pfslam_ros.mapping.places import unrolled

# A landmark that fits much worse than the rest before the adjustment is not a still point. Misses are in radians.
_SMALL_MISS, _LARGEST_MISS, _TIMES_TYPICAL = 0.003, 0.02, 15.0
_LANDMARKS_A_KEYFRAME, _LANDMARKS_A_REVISIT = 24, 10
_TOLERANCE, _LAMBDA = 0.02, 1e-5
_WIDEST_RAY = 0.2  # cosine from the optical axis; the factors work on the image plane
_SAVED_LANDMARK_SIGMA = 0.002  # as a share of its distance


def refine(flight: FlightGraph, iterations: int) -> bool:
    """Adjust the flight and its landmarks in place. False, with nothing changed, where that fails."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(iterations)
    parameters.setRelativeErrorTol(_TOLERANCE)
    parameters.setlambdaInitial(_LAMBDA)
    try:
        _add_motion(flight, graph, values)
        _add_landmarks(flight, graph, values)
        result = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return False
    if not np.isfinite(graph.error(result)):
        return False
    for number, node in enumerate(flight.nodes):
        T_map_imu = factors.from_pose3(result.atPose3(X(number)))
        velocity, bias = result.atVector(V(number)), result.atVector(B(number))
        node.nav = replace(node.nav, R_world_imu=T_map_imu.R, p_world_imu=T_map_imu.p, v_world=velocity, bias=bias)
        node.T_map_cam = factors.from_pose3(result.atPose3(C(number)))
    flight.update_map()
    return True


def _add_motion(flight: FlightGraph, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
    nodes = flight.nodes
    values.insert(factors.RIG_KEY, factors.rig_of(nodes[-1].keyframe))
    graph.add(factors.rig_prior(factors.rig_of(nodes[-1].keyframe)))
    for number, node in enumerate(nodes):
        values.insert(X(number), factors.to_pose3(node.T_map_imu))
        values.insert(C(number), factors.to_pose3(node.T_map_cam))
        values.insert(V(number), node.nav.v_world)
        values.insert(B(number), node.nav.bias)
        terms = [factors.mounting(number, node.keyframe)]
        if node.linked:
            terms += factors.inertial(number, node.motion)
        else:
            terms += factors.chain_start(number, node.nav.v_world)
            terms += factors.across_a_break(number, nodes[number - 1].keyframe, node.keyframe) if number else []
        for term in terms:
            graph.add(term)
    if not any(node.revisited and node.revisited.keyframe is None for node in nodes):
        graph.add(factors.gauge(0, nodes[0].T_map_imu))


def _add_landmarks(flight: FlightGraph, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
    nodes, saved = flight.nodes, flight.saved_landmarks
    points = flight.triangulated()
    typical_miss = (
        np.median(points.misses[points.misses < _LARGEST_MISS]) if (points.misses < _LARGEST_MISS).any() else 0.0
    )
    fits = points.misses < max(_TIMES_TYPICAL * typical_miss, _SMALL_MISS)
    positions, usable = flight.map.positions.copy(), np.zeros(len(flight.map.positions), bool)
    positions[points.landmarks[fits]], usable[points.landmarks[fits]], usable[:saved] = (
        points.positions[fits],
        True,
        True,
    )
    chosen, revisits = _choose_landmarks(nodes, usable)

    typical = float(np.median([node.scene_distance for node in nodes]))
    for landmark in np.flatnonzero(chosen).tolist():
        values.insert(L(landmark), positions[landmark])
        if landmark < saved:
            graph.add(factors.landmark_prior(landmark, positions[landmark], _SAVED_LANDMARK_SIGMA * typical))
    for landmark in points.landmarks[chosen[points.landmarks] & ~points.has_parallax].tolist():
        graph.add(factors.landmark_prior(landmark, positions[landmark], 10 * typical))
    for number, (node, revisit) in enumerate(zip(nodes, revisits, strict=True)):
        sightings = unrolled(
            np.concatenate([node.sightings[chosen[node.sightings["landmark"]]], revisit]), flight.readout
        )
        for term in factors.projections(number, sightings[sightings["ray"][:, 2] > _WIDEST_RAY]):
            graph.add(term)


def _choose_landmarks(nodes: list[Node], usable: Array) -> tuple[Array, list[Array]]:
    """Which landmarks take part, and each keyframe's sightings of old ones. All of them would add only time."""
    times_seen = np.bincount(np.concatenate([node.sightings["landmark"] for node in nodes]), minlength=len(usable))
    merit = np.minimum(times_seen, 8) + np.arange(len(usable)) * 0.618 % 1 * 3  # long tracks, from all over the image
    chosen, revisits = np.zeros(len(usable), bool), []
    for node in nodes:
        own = node.sightings["landmark"][usable[node.sightings["landmark"]]]
        lasting = own[np.argsort(-merit[own] - 2 * chosen[own], kind="stable")]
        chosen[lasting[:_LANDMARKS_A_KEYFRAME]] = True
        old = node.revisit_sightings[usable[node.revisit_sightings["landmark"]]]
        revisits.append(old[np.argsort(~chosen[old["landmark"]], kind="stable")[:_LANDMARKS_A_REVISIT]])
        chosen[revisits[-1]["landmark"]] = True
    return chosen, revisits
