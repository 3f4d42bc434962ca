# A camera in the hand or on a drone, with or without an IMU, and no odometry.
/**:
  ros__parameters:
    motion:
      gyro_noise: 0.002
      gyro_slip: 0.01
      gyro_bias: 0.1
    sighting:
      range_noise: 0.005
      range_noise_growth: 0.006
      bearing_noise: 0.002
