# KITTI raw drives: an OXTS unit's twist with a bias added, and stereo feature tracks.
/**:
  ros__parameters:
    motion:
      angular_noise: 0.003
      angular_slip: 0.0
      angular_bias: 0.02
      linear_noise: 0.05
      linear_slip: 0.0
      linear_bias: 0.2
    calibration:
      learn: false  # the rig is calibrated and synchronised
    sighting:
      range_noise: 0.05
      range_noise_growth: 0.003
      bearing_noise: 0.005
    refinement:
      enabled: false  # a track is never seen again, so there is no loop to close
