"""The filter node's objects: their poses for the mapper, their meshes for RViz, and the best particle."""

from collections.abc import Sequence

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.navigator.events import FrameResult
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.state.object_rows import name_of, pose_of
from pfslam_ros.nodes.base import LATCHED
from pfslam_ros.nodes.messages.conversions import header, pose_message, vector
from pfslam_ros.nodes.messages.object_messages import OBJECTS_TOPIC, objects_to_cloud

_MESH_PERIOD_NS = 2_000_000_000


class ObjectOutputs:
    def __init__(self, node: Node, map_frame: str, known: Sequence[KnownObject]) -> None:
        self._frame, self._shown_ns = map_frame, 0
        self._poses = node.create_publisher(PointCloud2, OBJECTS_TOPIC, LATCHED)
        self._meshes = node.create_publisher(MarkerArray, "object_meshes", 1)
        self._best = node.create_publisher(PoseStamped, "best_particle", 10)
        # The triangles travel in the message, so RViz needs no file and may run on another machine.
        self._shapes = {one.name: _shape(one) for one in known}

    def update(self, result: FrameResult, objects: Array, T_imu_base: Pose) -> None:
        head = header(result.imu_ns, self._frame)
        self._poses.publish(objects_to_cloud(objects, result.imu_ns, self._frame))
        if result.T_map_best:
            self._best.publish(PoseStamped(header=head, pose=pose_message(result.T_map_best @ T_imu_base)))
        if self._meshes.get_subscription_count() and abs(result.imu_ns - self._shown_ns) >= _MESH_PERIOD_NS:
            self._shown_ns, markers = result.imu_ns, [Marker(header=head, action=Marker.DELETEALL)]
            for number, row in enumerate(objects):
                (points, colour), pose = self._shapes[name_of(row)], pose_message(pose_of(row))
                markers.append(
                    Marker(
                        header=head,
                        ns=name_of(row),
                        id=number,
                        type=Marker.TRIANGLE_LIST,
                        pose=pose,
                        scale=vector(np.ones(3)),
                        color=colour,
                        points=points,
                    )
                )
            self._meshes.publish(MarkerArray(markers=markers))


def _shape(known: KnownObject) -> tuple[list[Point], ColorRGBA]:
    corners = [Point(x=x, y=y, z=z) for x, y, z in known.mesh.vertices.tolist()]
    blue, green, red = np.clip(known.mesh.colours.mean(axis=0) / 255, 0, 1).tolist()
    return [corners[row] for row in known.mesh.faces.ravel()], ColorRGBA(r=red, g=green, b=blue, a=1.0)
