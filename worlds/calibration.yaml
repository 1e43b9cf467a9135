# The camera and the IMU of farmland.sdf, as gazebo.launch.py gives them to the SLAM nodes.
cam0:
  camera_model: pinhole
  resolution: [640, 480]
  # Gazebo's CameraInfo says 320 and 240: it counts from the image's corner, not from the first pixel's centre.
  intrinsics: [380.0, 380.0, 319.5, 239.5]
  distortion_model: none
  T_imu_cam:
    - [0.0, -0.999390827, 0.034899497, 0.1]
    - [-1.0, 0.0, 0.0, 0.02]
    - [0.0, -0.034899497, -0.999390827, -0.05]
    - [0.0, 0.0, 0.0, 1.0]
imu0:
  gyroscope_noise_density: 2.0e-4
  gyroscope_random_walk: 2.0e-5
  accelerometer_noise_density: 2.5e-3
  accelerometer_random_walk: 1.5e-3
