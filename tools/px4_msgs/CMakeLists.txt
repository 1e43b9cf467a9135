# Built only by tools/setup_env.sh. COLCON_IGNORE keeps it from shadowing the real px4_msgs in a workspace.
cmake_minimum_required(VERSION 3.20)
project(px4_msgs C CXX)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)

rosidl_generate_interfaces(
  px4_msgs msg/AuxGlobalPosition.msg msg/SensorCombined.msg msg/VehicleGlobalPosition.msg msg/VehicleOdometry.msg
)
ament_package()
