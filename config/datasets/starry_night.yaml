# UTIAS Starry Night: a hand-held stereo head with a calibrated twist. The figures are from `ppf-slam tune`, rounded.
/**:
  ros__parameters:
    motion:
      angular_noise: [0.03, 0.03, 0.07]
      angular_slip: 0.0
      angular_bias: 0.002
      linear_noise: [0.016, 0.02, 0.015]
      linear_slip: 0.0
      linear_bias: 0.003
    calibration:
      learn: false  # the rig is calibrated and synchronised
    sighting:
      range_noise: 0.009
      range_noise_growth: 0.028
      bearing_noise: 0.0025
