# A starting point for a wheeled robot on a level floor, with a camera that sees tags. See docs/tuning.md.
/**:
  ros__parameters:
    motion:
      planar: true
      angular_noise: 0.005
      angular_slip: 0.05
      linear_noise: 0.01
      linear_slip: 0.05
    sighting:
      range_noise: 0.02
      range_noise_growth: 0.005
      bearing_noise: 0.01
