"""Limits, all well above real use. Past one, the refusal is quick and names it."""

MAX_SIGHTINGS = 20_000  # in one frame
MAX_UNLABELLED_SIGHTINGS = 1_000  # in one frame
MAX_LANDMARKS = 1_000_000
MAX_MAP_BYTES = 256 * 2**20  # also of a survey, and of a truth file
MAX_CONFIG_BYTES = 2**20
MAX_BACKLOG_BYTES = 64 * 2**20  # of data that the refiner has yet to take
MAX_ANGULAR_RATE = 100.0  # rad/s; MEMS gyros saturate at 70
MAX_SPEED = 500.0  # m/s
MAX_ACCELERATION = 2_000.0  # m/s²; the hardest MEMS accelerometers read 200 g
MAX_COORDINATE = 1e8  # m; UTM and Earth-centred coordinates fit
MAX_STAMP = 2.0**32  # s
LONGEST_BRIDGE = 10.0  # s; a gap in the odometry up to this long is filled in from its poses
