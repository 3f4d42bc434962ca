# The calibration learned so far. Delete it after a change to the wheels or the odometry's settings.
/**:
  ros__parameters:
    calibration:
      scale_from: sightings
      speed_factor: 0.960892  # True speed over the odometry's. auto is not known.
      turn_factor: 1.051233  # True turn rate over the odometry's.
      turn_per_metre: -0.000449  # Turn to the left that the odometry misses.
      sensors: ["camera"]  # The frames of the sensors to which the next three refer.
      mounts: [0.000188, 0.000283, 0.019726]  # For each, the roll, pitch and yaw by which it is turned beyond what tf says.
      delays: [0.000766]  # For each, how much later than the exposure its stamps are.
      tf_mounts: [0.0, -0.0, 0.0]  # For each, its roll, pitch and yaw on tf. A change voids its mount.
