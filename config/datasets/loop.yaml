# The simulated ring: a 6-DoF twist with a constant bias, and a 90° camera that sees 8 m.
/**:
  ros__parameters:
    motion:
      angular_noise: 0.003
      angular_slip: 0.0
      angular_bias: 0.02
      angular_bias_drift: 0.0
      linear_noise: 0.02
      linear_slip: 0.0
      linear_bias: 0.05
      linear_bias_drift: 0.0
    calibration:
      learn: false  # the simulated sensors have a bias and nothing else
    sighting:
      range_noise: 0.01
      range_noise_growth: 0.003
      bearing_noise: 0.005
