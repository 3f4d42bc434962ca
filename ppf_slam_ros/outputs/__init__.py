"""From estimates to messages, with no ROS: odometry, tf, markers and bounds. Start at topics.py."""
