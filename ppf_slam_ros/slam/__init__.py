"""The observer made usable: stamp order and replay, the landmark store, association and recovery. No ROS."""
