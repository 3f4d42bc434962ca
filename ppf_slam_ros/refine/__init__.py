"""The slow mathematics: a smoother over keyframes, landmarks and calibration. No ROS, no I/O, no clock.

It reads the same inputs as the observer but none of its conclusions, so the observer's mistakes do not carry over.
Start at refiner.py. The conventions are those of `observer`.
"""
