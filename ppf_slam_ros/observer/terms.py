"""The terms of the robot's model: where each stands in the one vector that holds them all. Zero is a perfect robot.

The observer learns the first WIDTH of them, which are its constants c. The rest are found by the refiner, where
the data needs them, and the observer only applies them.
"""

# Entries 0 to 5 are the twist's bias when c was last set.
SPEED = 6  # true speed = (1 + this) × measured
TURN = 7  # the same for the odometry's turn rate
VEER = 8  # rad/m that the robot turns left and the odometry does not report
GYRO = 9  # true rate = (1 + this) × the gyro's
RANGE = 10  # true range = (1 + this) × measured
HEIGHT = 11  # m by which a ground robot is higher in a loaded map than it was first placed

# Four for each sensor: its mount's rotation vector (rad) [base], then its delay (s). A sensor goes by its first entry.
FIRST_SENSOR, PER_SENSOR, DELAY = 12, 4, 3
MAX_SENSORS, SENSORS_IN_C = 16, 5
WIDTH = FIRST_SENSOR + PER_SENSOR * SENSORS_IN_C

LEVER_ARM = FIRST_SENSOR + PER_SENSOR * MAX_SENSORS  # m by which the base is ahead of the point that the wheels track
SIDEWAYS = LEVER_ARM + 1  # true sideways speed = (1 + SPEED) (1 + this) × measured
LAG = LEVER_ARM + 2  # s by which the odometry's twist trails the motion

# Nine more for each sensor, from `geometry_of`. lens.py has the model.
FIRST_GEOMETRY, PER_GEOMETRY = LAG + 1, 9
SHIFT = 0  # 3, m by which it is elsewhere than tf says [base]
FOCAL, DISTORTION, RANGE_DISTORTION = 3, 4, 5
SWEEP, SEAM = 6, 7  # s
LOOKS_ALONG_X = 8  # flag, never learned: the lens's axis is the frame's x, and not its z
TERMS = FIRST_GEOMETRY + PER_GEOMETRY * MAX_SENSORS

# What the odometry depends on, besides the bias.
MOTION_TERMS = (SPEED, TURN, VEER, GYRO, LEVER_ARM, SIDEWAYS, LAG)
