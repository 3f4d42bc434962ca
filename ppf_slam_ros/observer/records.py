"""The memory that the kernels work on: NumPy records, allocated once.

Each field has its symbol, its unit and its axes: [map], [base] or [sensor]. "Twist units" are rad/s for the first three
entries and m/s for the last three; "pose units" are rad and m.
"""

from typing import Any, TypeAlias

import numpy as np

from ppf_slam_ros.observer.terms import TERMS, WIDTH

# One element of a structured array. Its fields are attributes in kernels and keys in Python.
State: TypeAlias = Any  # STATE
Settings: TypeAlias = Any  # SETTINGS
Landmark: TypeAlias = Any  # LANDMARK
Sighting: TypeAlias = Any  # SIGHTING
Term: TypeAlias = Any  # TERM
Workspace: TypeAlias = Any  # WORKSPACE

NEVER = -1e30  # the stamp of something that has not happened

# What became of a sighting. Those up to NEW are used.
USED, REOPENED, NEW, OUTLIER, INVALID, DUPLICATE, UNKNOWN, LOST, MOVING = range(9)
VERDICTS = ("used", "reopened", "new", "outlier", "invalid", "duplicate", "unknown", "lost", "moving")

# Where each part of a motion sample starts: twist [base], its variances (zero if not given), and where it is measured.
# An IMU's has its specific force, in m/s², in place of a linear rate; zero for none.
LINEAR, VARIANCE, LEVER, SAMPLE_SIZE = 3, 6, 12, 15

# A mount is the sensor's pose by tf (x y z qx qy qz qw), its twist on the base [base], and its first term or −1.
MOUNT_TWIST, SENSOR = 7, 13

# The odometer: sums over time of what the motion sensors said, uncorrected. The refiner works on their differences.
MOVED = 0  # 6, pose units [base]
ADDED_VARIANCE = 6  # 6, pose units squared [base]
QUIET_MOVED = 12  # 6, as MOVED but with its noise held back: see excitation.py
SPED_UP = 18  # 6, twist units [base]: the changes of the odometry's own twist, with its noise held back
GYRO_TIME, ANGULAR_BIAS_TIME, LINEAR_BIAS_TIME = 24, 25, 26  # s in which the gyro led, and in which each bias acted
SLIP_TIME = 27  # s in which the observer ignored the wheels
WHEELLESS_TIME = 28  # s with no odometry, of which the next three speak: see wheelless.py
FORCE, FORCE_TIME = 29, 32  # 3, ∫ λ f_m dt in m/s [base]; and ∫ λ dt
VELOCITY_VARIANCE = 33  # m²/s²
REST_TURN, REST_TIME = 34, 37  # 3, rad that the gyro reported while the robot stood [base]; and for how many s
ODOMETER_SIZE = 38

ODOMETRY, IMU, UNTIMELY_IMU = range(3)  # where a motion sample is from
NO_ODOMETRY, NO_GYRO = 1, 2  # the bits of STATE's `missing`

TRAIL_POINTS = 16


def fields(kind: str = "f8", /, **shapes: Any) -> list[tuple[str, str, Any]]:
    return [(name, kind, shape) for name, shape in shapes.items()]


def record(*parts: list[tuple[str, str, Any]]) -> np.dtype:
    return np.dtype([field for part in parts for field in part], align=True)


# slam/settings.py says which parameter fills each of these.
SETTINGS = record(
    fields(
        step=(),  # h, s
        timeout=(),  # s
        free_axes=6,  # 1 where the pose may change, else 0
        noise=6,  # twist units/√Hz [base]
        slip=6,  # 1/√Hz [base]
        bias_sigma=6,  # twist units [base]
        bias_drift=6,  # twist units/√s [base]
        gyro_noise=3,  # rad/s/√Hz [base]
        gyro_slip=3,  # 1/√Hz [base]
        gyro_bias_sigma=3,  # rad/s [base]
        force_noise=(),  # the accelerometer's, m/s²/√Hz
        force_bias_sigma=(),  # m/s²
        imu_position=3,  # m [base]
        angular_acceleration=(),  # rad/s²/√Hz, where nothing measures it
        linear_acceleration=(),  # m/s²/√Hz
        last_twist=(),  # s, the stamp of a twist that has turned out to be the last
        tag_size=(),  # m
        stated=TERMS,  # the terms as the config gives them; zero for the rest
        prior=TERMS,  # the same, filled in from the calibration file
        prior_sigma=TERMS,  # its σ; zero for what is not learned unless the data needs it
        applied=TERMS,  # the present value of those that are not in c
        range_sigma=(),  # a, m
        range_growth=(),  # b, 1/m
        bearing_sigma=(),  # rad
        max_range=(),  # m
        gate=(),  # σ
        relearn_after=(),  # s
        bound=(),  # δ ξ∞, m
        bound_sigmas=(),  # σ
        rate=(),  # ℓ, 1/s
        reopen_after=(),  # s
        k_p=(),  # this and the next five are the paper's constants, which it gives no units
        k_w=(),
        k_b=(),  # Γ/α
        xi_infinity=(),
        opening_gain=(),
        opening_margin=(),
    ),
    fields(
        "i8",
        paper=(),  # flag: the paper's gains
        frozen=(),  # flag: no landmark may move
        learns=(),  # flag: what is found of the terms is applied
        scale_from_odometry=(),  # flag: SPEED is taken as right, and not RANGE
        has_geometry=(),  # flag: some sensor has a shift, a lens or a sweep
        levels=(),  # flag: nothing but gravity says which way the map's z points
        unlabelled=(),  # flag: sightings with no ids have come
    ),
)

# The start of STATE, of which the refiner gets some twenty copies a second.
_TICK = [
    *fields(
        stamp=(),  # s
        position=3,  # P̂, m [map]
        attitude=4,  # Q̂, from base to map
        odometer=ODOMETER_SIZE,
        jumps=7,  # the rigid motion by which the pose has been set rather than moved, in all
    ),
    *fields(
        "i8",
        located=(),  # flag: there is a pose
        placements=(),  # how often the pose was given or found anew, so that odometry does not lead to it
        mapped=(),  # landmarks in the map
    ),
]
TICK = record(_TICK)

STATE = record(
    _TICK,
    fields(
        bias=6,  # b̂, twist units [base]
        twist=SAMPLE_SIZE,  # U_m: the odometry's sample being held, its variances turned into densities
        gyro=SAMPLE_SIZE,  # the same for the gyro
        smooth_twist=6,  # U_m, low-passed; twist units [base]
        smooth_wheels=6,  # the odometry's own twist, low-passed
        smooth_gyro=3,  # the gyro's rate less its bias, low-passed
        level=6,  # the mean of U_m since it last changed by more than its noise
        pace=6,  # smooth_twist at that change
        following=6,  # s for which each axis still counts as changing
        jitter=9,  # the noise density seen in the odometry's six signals and the gyro's three, twist units²/Hz
        wheel_fit=(2, 3),  # normal equations of: the odometry's yaw rate = a × the gyro's + b × the speed
        rested=4,  # the odometer's REST_TURN and REST_TIME when the bias was last measured
        swept=6,  # ∫ (U_m − b̂) dt, pose units [base]
        trail=(TRAIL_POINTS, 7),  # a ring of earlier (stamp, swept)
        map_covariance=(6, 6),  # what the map's own error adds to Cov(θ, δ), pose units squared [map]
        view_covariance=(3, 3),  # what the lasting errors of the last frame add to Cov(δ), m² [map]
        map_centre=3,  # m [map]
        drift_found=(),  # m², see closure.py
        distance=(),  # m driven, by the odometry
        last_driven_to=3,  # where the odometry last held, m [map]
        gravity=3,  # g, m/s² [map]; zero until an accelerometer is in use
        smooth_force=3,  # f_m, low-passed; m/s² [base]
        force_share=(),  # λ
        force_time=(),  # s from which g is known
        imu_inflation=(),  # on its noise densities, while there is no odometry: see slam/imu/
        smooth_rates=(2, 3),  # while the gyro is set aside: its rate and the landmarks', low-passed; rad/s [base]
        imu_strikes=2,  # how often of late the landmarks have set the gyro aside, and the accelerometer
        imu_aside_until=2,  # s, for each
    ),
    fields(  # the stamps, in s, at which each last happened
        twist_stamp=(),
        gyro_stamp=(),
        moved_at=(),  # a motion sensor showed motion
        slipped_at=(),  # the landmarks showed that the odometry is wrong
        corrected_at=(),
        used_at=(),
        plane_seen_at=(),
        closed_at=(),  # a loop
        imu_agreed_at=(),  # with the landmarks
    ),
    fields(
        "i8",
        frame=(),  # frames so far. They are counted because stamps run backwards when a bag loops
        recovered_in_frame=(),  # funnels last used up to this frame must reopen
        settled_in_frame=(),  # up to this one, errors may be left over from a rough pose
        learns=(),  # flag: this frame may change c
        levelled=(),  # a bit for each axis whose level has had a measurement
        trail_points=(),  # written so far
        width=(),  # entries of c in use
        has_odometry=(),  # flag: some has come, or is about to
        missing=(),  # a bit for each half of the twist that b̂ stands in for
        imu_is_untimely=(),  # flag: its stamps are too rough for the gyro to stand in for odometry
    ),
    fields(  # the gain schedule, see schedule.py
        riccati=(12, 12),  # P = Cov(θ, δ, b̂ | c); θ and δ [map], b̂ [base]
        constants=WIDTH,  # c
        sensitivity=(12, WIDTH),  # V = ∂(θ, δ, b̂)/∂c
        map_sensitivity=(6, WIDTH),  # the same for the map as a rigid whole, turning about its centre
        constants_covariance=(WIDTH, WIDTH),  # Σ = Cov(c). Last, so that a snapshot can leave out unused rows
    ),
)

LANDMARK = record(
    fields(
        position=3,  # p̂ when it was last seen, m [map]
        settled=3,  # B c at that time, m [map]. Today p̂ = position + B c − settled
        covariance=(3, 3),  # S = Cov(p̂ | c) beside its neighbours, m² [map]
        global_covariance=(3, 3),  # Cov(p̂ | c) in the map as a whole, m² [map]
        sigma=3,  # σ(p̂) in the map as a whole, with c's share, m [map]
        opened_at=(),  # s, its funnel's start
        steady=3,  # δ ξ∞, m [map]
        excess=3,  # δ (ξ⁰ − ξ∞), m [map]
        used_at=(),  # s
        used_after=(),  # m, the state's distance then
        born_at=(),  # s, and the distance, when it was placed
        born_after=(),
        born_ray=3,  # where it then was, m [base]
        size=(),  # its true range = (1 + this) × measured, as for a tag of another size
        attitude=4,  # from the tag to the map; zero if not known
        attitude_covariance=(3, 3),  # rad² [map]; zero unless it has been in use
        mirrored=(),  # the share of its recent sightings that had the mirror image of that tilt
    ),
    fields(
        "i8",
        sightings=(),  # used so far
        first_frame=(),
        last_frame=(),
        claimed_by=(),  # its row in the frame at hand
    ),
    fields("i2", pinned=(), relearn=(), moving=()),  # flags: never moved; placed anew when next seen; left out
    fields(sensitivity=(3, WIDTH)),  # B = ∂p̂/∂c
)

# The outcome of one sighting.
SIGHTING = record(
    fields("i8", slot=(), verdict=()),
    fields(
        error=3,  # e after the correction, m [map]
        bound=3,  # δ ξ(t), m [map]
        error_before=3,  # m [map]
        seen_at=3,  # R̂y + P̂, m [map]
        sigma=(),  # the root of its noise's trace, m
    ),
)

# One sighting's part in the implicit step (see barrier.py). All is on the map's axes unless marked.
TERM = record(
    fields(
        point=3,  # y, rectified, m [sensor]
        ray=3,  # from the sensor to the landmark, m
        lever=3,  # from the robot to the landmark, R̂y, m
        place=3,  # p̂ before the step, m
        residual=3,  # e, less what the step in c explains, m
        noise=(3, 3),  # C, m²
        gain=(3, 3),  # S, m²
        weight=(3, 3),  # W at the iterate, 1/m²
        first_weight=(3, 3),  # W at the funnel's centre, 1/m²
        iterate=3,  # Newton's e⁺, m
        offset=3,  # where the tangent of f crosses zero, m
        force=3,  # f, 1/m
        linear_error=3,  # e⁺ with no barrier, m
        linear_force=3,  # f with no barrier, 1/m
        steady=3,  # the funnel, as in LANDMARK
        excess=3,
        stretch=(),  # on its range, by the tag's orientation
        distance=(),  # d², the squared Mahalanobis distance of e
        coupling=(3, WIDTH),  # U = −∂e/∂c
    ),
    fields("i8", fixed=()),  # flag: the landmark cannot move
)

# Scratch memory for one frame.
WORKSPACE = record(
    fields(
        information=(6, 6),  # A = Σ Hᵀ W H
        gradient=6,  # g = Σ Hᵀ W (e − offset)
        system=(6, 7),
        offset=3,  # the turn from the attitude at which the step is linearised to the predicted one, rad [map]
        surprise=(),  # with no odometry: the square of the step in θ or δ, over what P led one to expect
        solution=6,  # x, the pose's step for a fixed c, pose units [map]
        step=12,  # the whole step of (θ, δ, b̂)
        rotation=(3, 3),  # from the sensor to the map, after the step, with the range's scale
        origin=3,  # the sensor's place after the step, m [map]
        riccati=(12, 12),  # P after the frame
        gain=(3, 12),
        constants_step=WIDTH,
        constants=WIDTH,  # c after the step
        coupling=(3, WIDTH),
        spread=(3, WIDTH),
        sensitivity_step=(12, WIDTH),
        constants_covariance=(WIDTH, WIDTH),  # Σ after the frame
    )
)

# A sighting as the refiner gets it.
MEASUREMENT = record(
    fields(
        time=(),  # s, on a clock that never runs backwards
        mount=SENSOR,  # all but its last entry
        point=3,  # y, m [sensor]
        noise=(3, 3),  # C, m² [sensor]
        orientation=4,  # from the tag to the sensor; NaN if not measured
    ),
    fields(
        "i4",
        slot=(),
        sensor=(),  # its first term; negative if it has none
        surprise=(),  # flag: the observer found it far from its landmark
        moving=(),  # flag: the observer took its landmark to be moving
    ),
)
