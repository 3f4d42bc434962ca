"""The mathematics: Numba kernels over arrays, with no ROS, no I/O and no clock.

Notation is that of H. A. Hashim, "Guaranteed Performance Nonlinear Observer for Simultaneous Localization and
Mapping", IEEE Control Systems Letters 5(1), 2021. Conventions, for every file here:

- Quaternions are (x, y, z, w), as in ROS. R̂ and P̂ take body coordinates to map coordinates.
- Six-vectors are (angular, linear).
- A pose error (θ, δ) has the map's axes and turns about the robot: R = exp(θ) R̂, P = P̂ + δ. So nothing depends on
  where the map's origin is, and a sighting's Jacobian is H = [−[R̂y]×, I].
"""
