# A camera in the hand or on a drone, with or without an IMU, and no odometry. See docs/no-wheels.md.
/**:
  ros__parameters:
    motion:
      gyro_noise: 0.002
      gyro_slip: 0.01
      gyro_bias: 0.1  # nothing holds it at rest, and some drivers take none off
    sighting:
      range_noise: 0.005
      range_noise_growth: 0.006  # half a pixel, on a tag of 0.18 m at a focal length of 460 px
      bearing_noise: 0.002
