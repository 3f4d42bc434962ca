"""An IMU that stands in for odometry: what is wrong with its readings, and how far the landmarks confirm it."""
