# Every setting at its default; docs/settings.md explains them. Pass a file like this as `--config` or `config:=`.
# It overrides the preset, so keep only the lines that you change.
image_topic: ''
camera_info_topic: ''
imu_topic: ''
calibration: ''
detector: patches
selection: flock
frame_rate: 0.0
max_features: 100
max_landmarks: 50
particle_kind: joint
particles: 8
outlier_removal: true
restart_when_lost: true
start_height: 0.0
imu_noise_scale: 1.0
refine: true
map: ''
extend_map: true
seed: 0
# For independent particles only.
motion: imu
odometry_topic: ''
proposal: motion
weighting: stratified
epipolar_likelihood: false
landmark_model: inverse_depth
landmark_update: extended
resample_below: 0.25
evolution_steps: 0
pixel_sigma: 5.0
position_noise: 0.12
velocity_noise: 0.035
attitude_noise: 0.0002
start_velocity: [0.0, 0.0, 0.0]
