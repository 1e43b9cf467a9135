# The interface of releases fda5c04 and 30426d9. Add to it at each release; take nothing away.
settings:
  image_topic: ['', text]
  camera_info_topic: ['', text]
  imu_topic: ['', text]
  gimbal_topic: ['', text]
  height_topic: ['', text]
  range_topic: ['', text]
  rig: [auto, 'one of auto, none, m100']
  mask: ['', text]
  calibration: ['', text]
  detector: [patches, 'one of patches, orb, sift, surf']
  selection: [flock, 'one of flock, random, grid']
  frame_rate: [0.0, a number from 0 to 1000]
  max_features: [100, a whole number from 20 to 5000]
  max_landmarks: [50, a whole number from 15 to 300]
  particle_kind: [joint, 'one of joint, independent, objects']
  particles: [8, a whole number from 1 to 5000]
  outlier_removal: [true, true or false]
  restart_when_lost: [true, true or false]
  start_height: [0.0, a number from 0 to 10000]
  imu_noise_scale: [1.0, a number from 0.01 to 1000.0]
  time_offset: [0.0, a number from -0.4 to 0.4]
  readout_time: [0.0, a number from -0.1 to 0.1]
  clock_gap: [0.0, a number from -4000000000.0 to 4000000000.0]
  gyro_unit: [rad/s, 'one of rad/s, deg/s']
  accel_unit: [m/s2, 'one of m/s2, g']
  add_gravity: [false, true or false]
  imu_axes: [as_given, 'one of as_given, frd']
  invert_extrinsic: [false, true or false]
  refine: [true, true or false]
  map: ['', text]
  extend_map: [true, true or false]
  objects: ['', text]
  mask_topic: ['', text]
  object_rate: [5.0, a number from 0.1 to 1000]
  object_iou: [0.9, a number from 0.7 to 1]
  seed: [0, a whole number from 0 to 2147483647]
  motion: [imu, 'one of imu, wheels, auto']
  odometry_topic: ['', text]
  proposal: [motion, 'one of motion, homography, unscented']
  weighting: [stratified, 'one of stratified, penalty, lowest_common, no_gating, plain_gating, truncated']
  epipolar_likelihood: [false, true or false]
  landmark_model: [inverse_depth, 'one of inverse_depth, triangulated']
  landmark_update: [extended, 'one of extended, unscented']
  resample_below: [0.25, a number from 0 to 1]
  evolution_steps: [0, a whole number from 0 to 100]
  pixel_sigma: [5.0, a number from 0.1 to 100]
  position_noise: [0.12, a number from 0 to 100]
  velocity_noise: [0.035, a number from 0 to 100]
  attitude_noise: [0.0002, a number from 0 to 1]
  start_velocity:
  - [0.0, 0.0, 0.0]
  - '[x, y, z]'
  gravity_m_s2: [0.0, a number from 0 to 30]
  gyro_scale: [1.0, a number from -1000 to 1000]
  accel_scale: [1.0, a number from -1000 to 1000]
  camera_axes: [optical, 'one of optical, link']
  update_rate: [5.0, a number from 0 to 1000]
  shed_load: [true, true or false]
  orthophoto: ['', text]
  near: ['', text]
  orthophoto_sigma_m: [1.0, a number from 0 to 40]
  use_gnss: [false, true or false]
  gnss_topic: ['', text]
  odometry_rate: [50.0, a number from 0.001 to 100000]
  max_coast_s: [5.0, a number from 0.5 to 60]
  max_blind_s: [30.0, a number from 0.5 to 600]
  probation_s: [1.0, a number from 0 to 60]
  min_matches: [6, a whole number from 1 to 300]
  min_agreement: [0.5, a number from 0 to 1]
  max_velocity_sigma_m_s: [3.0, a number from 0.01 to 100]
  max_speed_m_s: [200.0, a number from 0.1 to 1000]
  max_gyro_bias_rad_s: [0.3, a number from 0.001 to 10]
  max_accel_bias_m_s2: [1.0, a number from 0.01 to 20]
  max_correction_m_s: [0.5, a number from 0.01 to 1000]
  landed_height_m: [1.0, a number from 0 to 100]
  max_respawn_s: [60.0, a number from 0 to 600]
presets: [default, stratified, homography, unscented, objects]
commands:
  run: [--calibration, --config, --help, --map, --near, --no-refine, --objects, --orthophoto, --out, --particles, --preset,
    --reference, --seed, --set, --start, -h]
  check: [--calibration, --config, --help, --json, --preset, --set, --start, -h]
  replay: [--calibration, --config, --help, --map, --near, --no-refine, --objects, --orthophoto, --out, --particles, --preset,
    --rate, --real-time, --reference, --seed, --set, --start, -h]
  simulate: [--duration, --flaws, --help, --metres-per-pixel, --out, --photo, --seed, -h, careful, hobby, none]
  object: [--backgrounds, --colour, --grey, --help, --no-network, --out, --seed, --steps, --units, -h, cm, ft, in, m, mm]
  bench: [--bop, --help, --jobs, --minutes, --only, --out, --scheduler, --seeds, -h, check, closed-loop, covariance, long,
    objects, papers, particles, speed]
  calibrate: [--calibration, --config, --help, --lens, --out, --preset, --set, --start, -h, equidistant, radial-tangential]
  segment: [--help, --objects, --out, -h]
  install: [--help, -h]
executables: [pfslam, feature_node, imu_node, filter_node, mapper_node, segmentation_node, player_node, simulator_node, pilot_node,
  georeference_node]
launch_arguments:
  slam.launch.py: [image_topic, camera_info_topic, imu_topic, calibration, rig, preset, config, out, reference, map, objects,
    mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf, mavros, rviz, orthophoto, near, gnss_topic,
    use_gnss, px4, mavros_global, px4_global]
  bag.launch.py: [bag, rate, start, image_topic, camera_info_topic, imu_topic, calibration, rig, preset, config, out, reference,
    map, objects, mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf, mavros, rviz, orthophoto,
    near, gnss_topic, use_gnss, px4, mavros_global, px4_global, real_time]
  m100.launch.py: [bag, image_topic, camera_info_topic, imu_topic, calibration, rig, preset, config, out, reference, map,
    objects, mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf, mavros, rviz, orthophoto, near,
    gnss_topic, use_gnss, px4, mavros_global, px4_global]
  objects.launch.py: [image_topic, camera_info_topic, imu_topic, calibration, rig, preset, config, out, reference, map, objects,
    mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf, mavros, rviz, orthophoto, near, gnss_topic,
    use_gnss, px4, mavros_global, px4_global]
  mapper.launch.py: [map, out, extend_map, use_sim_time, rviz]
  sim.launch.py: [scenario, duration, world_seed, photo, metres_per_pixel, rate, image_topic, camera_info_topic, imu_topic,
    calibration, rig, preset, config, out, reference, map, objects, mask_topic, base_frame, refine, extend_map, mapper, use_sim_time,
    publish_tf, mavros, rviz, orthophoto, near, gnss_topic, use_gnss, px4, mavros_global, px4_global]
  gazebo.launch.py: [gui, photo, metres_per_pixel, world_seed, image_topic, camera_info_topic, imu_topic, calibration, rig,
    preset, config, out, reference, map, objects, mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf,
    mavros, rviz, orthophoto, near, gnss_topic, use_gnss, px4, mavros_global, px4_global]
  px4.launch.py: [px4_namespace, image_topic, camera_info_topic, imu_topic, calibration, rig, preset, config, out, reference,
    map, objects, mask_topic, base_frame, refine, extend_map, mapper, use_sim_time, publish_tf, mavros, rviz, orthophoto,
    near, gnss_topic, use_gnss, px4, mavros_global, px4_global]
files: [config.yaml, map.pfmap, map.ply, report.html, summary.json, trajectory.tum, trajectory_refined.tum, calibration.yaml,
  odometry.csv]
summary: [version, counts.frames, counts.poses, counts.odometry_poses, counts.landmarks, counts.resamplings, counts.restarts,
  counts.images, counts.images_damaged, counts.images_frozen, counts.tracks_found_again, counts.imu_samples, counts.imu_dropped,
  counts.imu_gaps, counts.keyframes, counts.keyframes_kept, counts.refinements_failed, flight.duration_s, flight.path_length_m,
  flight.top_speed_m_s, flight.height_range_m, flight.final_position_sigma_m, flight.median_matches, flight.time_offset_s,
  flight.readout_time_s, flight.mounting_error_deg, health.final, health.frames_at_rest, health.frames.starting, health.frames.tracking,
  health.frames.coasting, health.frames.lost, errors.rmse_m, errors.mean_m, errors.median_m, errors.max_m, errors.scale, errors.coverage,
  warnings, errors_refined.rmse_m, errors_refined.mean_m, errors_refined.median_m, errors_refined.max_m, errors_refined.scale,
  errors_refined.coverage, map.places, map.loops, map.closures, errors_gnss, input.name, input.images, input.imu, timings.features_s,
  timings.imu_s, timings.filter_s, timings.mapper_s, timings.final_pass_s, timings.total_s, counts.resets, calibration, status_changes,
  failure]
check: [usable, input, topics./camera/camera_info.type, topics./camera/camera_info.messages, topics./camera/camera_info.indexed,
  topics./camera/camera_info.rate_hz, topics./camera/image_raw/compressed.type, topics./camera/image_raw/compressed.messages,
  topics./camera/image_raw/compressed.indexed, topics./camera/image_raw/compressed.rate_hz, topics./imu/data.type, topics./imu/data.messages,
  topics./imu/data.indexed, topics./imu/data.rate_hz, topics./tf_static.type, topics./tf_static.messages, topics./tf_static.indexed,
  topics./tf_static.rate_hz, used.images, used.imu, calibration.intrinsics, calibration.mounting, calibration.imu_noise, measured.duration_s,
  measured.image_rate_hz, measured.imu_rate_hz, measured.time_offset_s, measured.vibration_m_s2, findings, flown.as_given.from_s,
  flown.as_given.to_s, flown.as_given.posed_share, flown.as_given.restarts, flown.as_given.correction_m_s, flown.as_given.strain]
nodes:
  features:
    parameters: [config, preset, use_sim_time]
    publishes: [/diagnostics diagnostic_msgs/msg/DiagnosticArray, /pfslam/debug_image sensor_msgs/msg/Image, /pfslam/features
        sensor_msgs/msg/PointCloud2, /pfslam/views sensor_msgs/msg/PointCloud2]
    subscribes: [/camera/camera_info sensor_msgs/msg/CameraInfo, /camera/image_raw/compressed sensor_msgs/msg/CompressedImage]
    serves: []
    diagnostics: [features, images, images_frozen, images_skipped]
  imu:
    parameters: [config, odometry_rate, preset, use_sim_time]
    publishes: [/diagnostics diagnostic_msgs/msg/DiagnosticArray, /pfslam/preintegrated sensor_msgs/msg/PointCloud2, /pfslam/preintegrated_live
        sensor_msgs/msg/PointCloud2]
    subscribes: [/imu/data sensor_msgs/msg/Imu, /pfslam/features sensor_msgs/msg/PointCloud2, /pfslam/time_offset std_msgs/msg/Float64,
      /tf_static tf2_msgs/msg/TFMessage]
    serves: []
    diagnostics: [imu_dropped, imu_gaps, imu_samples, malformed_messages, time_offset_s, vibration_m_s2]
  filter:
    parameters: [base_frame, config, map_frame, mavros, odom_frame, out, preset, publish_tf, reference, use_sim_time]
    publishes: [/diagnostics diagnostic_msgs/msg/DiagnosticArray, /mavros/odometry/out nav_msgs/msg/Odometry, /pfslam/keyframes
        sensor_msgs/msg/PointCloud2, /pfslam/landmarks sensor_msgs/msg/PointCloud2, /pfslam/markers visualization_msgs/msg/MarkerArray,
      /pfslam/odometry nav_msgs/msg/Odometry, /pfslam/particles geometry_msgs/msg/PoseArray, /pfslam/path nav_msgs/msg/Path,
      /pfslam/pose geometry_msgs/msg/PoseWithCovarianceStamped, /pfslam/time_offset std_msgs/msg/Float64, /tf tf2_msgs/msg/TFMessage]
    subscribes: [/pfslam/features sensor_msgs/msg/PointCloud2, /pfslam/fixes sensor_msgs/msg/PointCloud2, /pfslam/preintegrated
        sensor_msgs/msg/PointCloud2, /pfslam/preintegrated_live sensor_msgs/msg/PointCloud2, /pfslam/uses_saved_map std_msgs/msg/Bool,
      /pfslam/views sensor_msgs/msg/PointCloud2, /tf_static tf2_msgs/msg/TFMessage]
    serves: [/pfslam/reset std_srvs/srv/Trigger]
    diagnostics: [at_rest, features, fixes_accepted, fixes_rejected, frames_skipped, health, malformed_messages, matches,
      particles, position_sigma_m, restarts]
  mapper:
    parameters: [config, map_frame, out, preset, use_sim_time]
    publishes: [/diagnostics diagnostic_msgs/msg/DiagnosticArray, /pfslam/fixes sensor_msgs/msg/PointCloud2, /pfslam/loop_closures
        visualization_msgs/msg/MarkerArray, /pfslam/map_points sensor_msgs/msg/PointCloud2, /pfslam/refined_path nav_msgs/msg/Path,
      /pfslam/uses_saved_map std_msgs/msg/Bool]
    subscribes: [/pfslam/keyframes sensor_msgs/msg/PointCloud2, /pfslam/objects sensor_msgs/msg/PointCloud2]
    serves: [/pfslam/save_map std_srvs/srv/Trigger]
    diagnostics: [keyframes, keyframes_kept, loops, malformed_messages, out, places, refinements_failed]
  player:
    parameters: [bag, config, preset, rate, start, use_sim_time, wait_for_subscribers]
    publishes: [/camera/camera_info sensor_msgs/msg/CameraInfo, /camera/image_raw/compressed sensor_msgs/msg/CompressedImage,
      /clock rosgraph_msgs/msg/Clock, /diagnostics diagnostic_msgs/msg/DiagnosticArray, /imu/data sensor_msgs/msg/Imu, /tf_static
        tf2_msgs/msg/TFMessage]
    subscribes: []
    serves: []
    diagnostics: [images_played, imu_played, recording]
fields:
  features: [age, descriptor, grey, id, pixel, ray, row, whitening]
  preintegrated: [R_imu_cam, R_start_end, applied_offset, barometer, bias_jacobian, bias_variance, camera_rate, covariance,
    delta_p, delta_v, end, end_gyro, end_orientation, found_offset, gimbal_sigma, image, imu_still, range, stamp_sigma, start,
    wheels]
  preintegrated_live: [R_imu_cam, R_start_end, applied_offset, barometer, bias_jacobian, bias_variance, camera_rate, covariance,
    delta_p, delta_v, end, end_gyro, end_orientation, found_offset, gimbal_sigma, image, imu_still, range, stamp_sigma, start,
    wheels]
  views: [camera, jpeg]
  keyframes: [R_world_imu, T_imu_cam, T_map_world, bias, camera, covariance, frames, gyro, jpeg, motion_R_imu_cam, motion_R_start_end,
    motion_applied_offset, motion_barometer, motion_bias_jacobian, motion_bias_variance, motion_camera_rate, motion_covariance,
    motion_delta_p, motion_delta_v, motion_end, motion_end_gyro, motion_end_orientation, motion_found_offset, motion_gimbal_sigma,
    motion_image, motion_imu_still, motion_range, motion_stamp_sigma, motion_start, motion_wheels, p_world_imu, point_id,
    point_ray, point_row, point_whitening, rig, run, scene_distance, shot_R_imu_cam, shot_applied_offset, shot_barometer,
    shot_camera_rate, shot_found_offset, shot_gimbal_sigma, shot_image, shot_imu_still, shot_range, shot_stamp_sigma, time_offset,
    tracking, v_world, wander]
  landmarks: [intensity, sigma, x, y, z]
fixes: [run, tracking, T_map_world, p_world_imu, wander, variances, map_variances, depth_id, depth_distance]
