# A car with wheel speeds and perhaps a gyro, and a lidar that finds cones, posts or trees with no ids.
# These are the random errors only. The systematic ones are learned: see docs/calibration.md.
/**:
  ros__parameters:
    motion:
      planar: true
      timeout: 1.5
      angular_noise: 0.015
      angular_slip: 0.05
      angular_bias: 0.005
      linear_noise: 0.1
      linear_slip: 0.03
      linear_bias: 0.03
    sighting:
      range_noise: 0.1
      range_noise_growth: 0.0003
      bearing_noise: 0.012
