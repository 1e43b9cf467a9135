# DJI Matrice 100 with a Zenmuse X3, as the Onboard SDK's ROS driver publishes it.
recognised_by: [/dji_sdk/imu, /dji_sdk/image_raw]
settings:
  image_topic: /dji_sdk/image_raw
  camera_info_topic: /dji_sdk/camera_info
  imu_topic: /dji_sdk/imu
# ros1_bridge passes a topic on only once it has a subscriber.
optional_topics:
  /dji_sdk/gimbal_angle: geometry_msgs/msg/Vector3Stamped
  /dji_sdk/height_above_takeoff: std_msgs/msg/Float32
# The driver's K fits its 640x480 images, but it states 640x360.
camera_info_size_is_wrong: true
# The gimbal gives the rotation; this one stands for a camera that looks straight down. The position is a rough one.
T_imu_cam:
  - [0.0, -1.0, 0.0, 0.1]
  - [-1.0, 0.0, 0.0, 0.0]
  - [0.0, 0.0, -1.0, -0.07]
  - [0.0, 0.0, 0.0, 1.0]
# The flight controller's biases wander more than the defaults allow. The white noise is measured in flight.
gyroscope_random_walk: 1.0e-4
accelerometer_random_walk: 3.0e-3
