"""Data association: which landmark a sighting with no id is. Start at associator.py.

grid.py finds the nearest landmarks, joint.py the pose that explains most of the frame, and pairs.py each sighting's own
landmark from there. What is left over is followed in candidates.py. kernels.py has the compiled entry points.
"""
