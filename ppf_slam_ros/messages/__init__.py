"""ROS-shaped messages in, serialized messages out. It takes rclpy's or rosbags' classes alike and imports neither."""
