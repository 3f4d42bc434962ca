"""From ROS-shaped messages to twists and sightings, with no ROS. Start at pipeline.py."""
