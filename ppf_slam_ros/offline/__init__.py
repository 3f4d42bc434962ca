"""Bags in, result files out, with no ROS installed. Needs the `bags` extra."""
