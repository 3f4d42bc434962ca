# UTIAS MRCLAM: iRobot Create, and a camera that reads range and bearing from barcodes.
/**:
  ros__parameters:
    motion:
      planar: true
      timeout: 1.5  # the log has gaps of a second, through which the command holds
      # The odometry is the commanded twist. It has next to no offset, and errs mostly while the robot turns.
      angular_noise: 0.01
      angular_slip: 0.2
      angular_bias: 0.002
      linear_noise: [0.015, 0.005, 0.0]
      linear_slip: 0.0
      linear_bias: 0.002
    sighting:
      range_noise: 0.1
      range_noise_growth: 0.01
      bearing_noise: 0.02
