# Built only by tools/setup_env.sh. COLCON_IGNORE keeps it from shadowing the real mavros_msgs in a workspace.
cmake_minimum_required(VERSION 3.20)
project(mavros_msgs C CXX)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

# The wheels export an include folder that they do not ship.
foreach(package std_msgs builtin_interfaces)
  set_target_properties(${package}::${package}__rosidl_generator_py PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()

rosidl_generate_interfaces(mavros_msgs msg/GPSINPUT.msg DEPENDENCIES std_msgs)
ament_package()
