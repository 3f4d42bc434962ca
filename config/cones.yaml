# A car with a gyro and wheel speeds, and a lidar that finds cones with no ids: the simulator's `cones` scenario.
/**:
  ros__parameters:
    motion:
      planar: true
      angular_noise: 0.002
      angular_slip: 0.0
      linear_noise: 0.02
      linear_slip: 0.0
      linear_bias: 0.05
    sighting:
      range_noise: 0.03
      range_noise_growth: 0.0003
      bearing_noise: 0.004
