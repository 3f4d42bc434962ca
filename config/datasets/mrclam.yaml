# UTIAS MRCLAM: iRobot Create, and a camera that reads range and bearing from barcodes.
/**:
  ros__parameters:
    motion:
      planar: true
      timeout: 1.5  # the log has gaps of a second, through which the command holds
      # The odometry is the commanded twist. It has next to no offset, and errs in proportion to the motion.
      angular_noise: 0.005
      angular_slip: 0.19
      angular_bias: 0.002
      linear_noise: 0.005
      linear_slip: 0.15
      linear_bias: [0.004, 0.002, 0.0]
    calibration:
      turn_factor: 1.0  # a commanded rate has no track width to be wrong
      range_factor: 0.965  # at the image's centre, the camera model reads this much too far
      # The refiner finds the rest of the lens. Without the refiner, set that factor to 1.
      sensors: [camera]
      mounts: [0.0, 0.0, 0.0]  # the bearings are given on the robot's own axes
    sighting:
      # The range is more nearly the depth, so it errs most at the edge of the view. The bearing is good.
      range_noise: 0.19
      range_noise_growth: 0.01
      bearing_noise: 0.012
    funnel:
      sigmas: 2.4  # the range's figure is raised for errors that last, so single sightings stay well within it
