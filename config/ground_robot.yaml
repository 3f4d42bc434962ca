# A wheeled robot on a level floor, with or without a gyro, and a camera that sees tags. See docs/tuning.md.
# These are the random errors only. The systematic ones are learned: see docs/calibration.md.
/**:
  ros__parameters:
    motion:
      planar: true
      angular_noise: 0.005
      angular_slip: 0.04
      angular_bias: 0.001  # wheels have next to none
      linear_noise: 0.003
      linear_slip: 0.02
      linear_bias: 0.001
      gyro_noise: 0.001
      gyro_slip: 0.01
      gyro_bias: 0.01
    sighting:
      range_noise: 0.01
      range_noise_growth: 0.003
      bearing_noise: 0.004
