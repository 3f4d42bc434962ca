# UTIAS Starry Night: a hand-held stereo head with a calibrated twist.
/**:
  ros__parameters:
    motion:
      angular_noise: [0.030, 0.041, 0.132]
      angular_slip: 0.0
      angular_bias: 0.002
      linear_noise: [0.016, 0.014, 0.009]
      linear_slip: 0.0
      linear_bias: 0.001
    calibration:
      learn: false  # the rig is calibrated and synchronised
    sighting:  # from `ppf-slam tune`, rounded
      range_noise: 0.009
      range_noise_growth: 0.028
      bearing_noise: 0.0025
