"""The nodes keep the topics, fields, services, parameters and diagnostics of the last release."""

from support import RELEASED

NODES = {"feature": "features", "imu": "imu", "filter": "filter", "mapper": "mapper", "player": "player"}


def interface_of_the_nodes(bench, bag):
    from diagnostic_msgs.msg import KeyValue
    from rcl_interfaces.srv import ListParameters
    from sensor_msgs.msg import PointCloud2

    clouds = [f"/pfslam/{name}" for name in RELEASED["fields"]]
    for topic in clouds:
        bench.listen(PointCloud2, topic, keep=20)
    for name in NODES:
        bench.play(bag) if name == "player" else bench.start(name, mavros=True)
    bench.wait_for(
        lambda: len(bench.received["/pfslam/keyframes"]) > 3 and bench.received["/pfslam/landmarks"], at_once=True
    )
    bench.node.create_publisher(KeyValue, "/pfslam/caught_up", 1)  # the player now waits for an answer that never comes
    found = {}
    for node in NODES.values():
        bench.wait_for(lambda node=node: bench.statuses(node))
        listed = bench.call(ListParameters, f"/pfslam/{node}/list_parameters", ListParameters.Request())
        found[node] = {"parameters": sorted(set(listed.result.names) - {"start_type_description_service"})}
    for node, entry in found.items():
        for kind, ask in (
            ("publishes", bench.node.get_publisher_names_and_types_by_node),
            ("subscribes", bench.node.get_subscriber_names_and_types_by_node),
            ("serves", bench.node.get_service_names_and_types_by_node),
        ):
            own = ((name, types[0]) for name, types in ask(node, "/pfslam") if not name.startswith(f"/pfslam/{node}/"))
            entry[kind] = sorted(f"{name} {type_name}" for name, type_name in own if "rcl_interfaces" not in type_name)
        entry["diagnostics"] = sorted({value.key for status in bench.statuses(node) for value in status.values})
    fields = {
        topic.rpartition("/")[2]: sorted({field.name for cloud in bench.received[topic] for field in cloud.fields})
        for topic in clouds
    }
    return found, fields


def test_the_nodes_keep_their_released_names(bench, short_bag):
    nodes, fields = interface_of_the_nodes(bench, short_bag)
    for node, entry in RELEASED["nodes"].items():
        assert set(RELEASED["settings"]) <= set(nodes[node]["parameters"]), node
        for kind, names in entry.items():
            assert set(names) <= set(nodes[node][kind]), (node, kind)
    for topic, names in RELEASED["fields"].items():
        assert set(names) <= set(fields[topic]), topic


def test_the_mappers_corrections_keep_their_released_fields():
    import numpy as np

    from pfslam_ros.core.geometry.pose import Pose
    from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection
    from pfslam_ros.nodes.messages.map_messages import correction_to_cloud

    cloud = correction_to_cloud(MapCorrection(1, 2, Pose.identity(), np.zeros(3), *np.zeros((3, 2))), "map")
    assert set(RELEASED["fixes"]) <= {field.name for field in cloud.fields}
