"""The graph's records. Units and axes are marked as in observer/records.py."""

from typing import Any, TypeAlias

from ppf_slam_ros.observer.records import MEASUREMENT, ODOMETER_SIZE, fields, record

Node: TypeAlias = Any  # NODE
Keyframe: TypeAlias = Any  # KEYFRAME
Site: TypeAlias = Any  # SITE
Sighting: TypeAlias = Any  # SIGHTING

FREE, GUESSED, FIXED = range(3)  # what holds a keyframe besides odometry and sightings

# One tick of the odometer, and the way there from the node before.
NODE = record(
    fields(
        time=(),  # s
        duration=(),  # s
        odometer=ODOMETER_SIZE,  # its change
        position=3,  # m [map]. Until the forward pass, the observer's own step from the node before [base]
        attitude=4,
        share=(),  # α: how much of its interval's drift lies before this node, from 0 to 1
    ),
    fields(
        "i4",
        keyframe=(),  # the one at which its interval starts
        joined=(),  # flag: odometry leads here from the node before
        slipped=(),  # flag: the wheels are not believed on the way
    ),
)

# A node whose pose is an unknown. The rest of the fields describe the interval to the next keyframe.
KEYFRAME = record(
    fields(
        position=3,  # m [map]
        attitude=4,
        velocity=3,  # of the IMU, where there is no odometry; m/s [base]
        anchor_pose=7,  # where it was said to be, unless FREE
        drift=(6, 6),  # Q, the odometry's covariance at the interval's end; pose units squared [map]
        slack=(),  # a factor on Q, above 1 where a loop showed that the odometry had failed
        misfit=(),  # d² of the odometry
        weight=(),  # Cauchy's, from 0 to 1
        gap=6,  # the next keyframe less the odometry's end, pose units [map]
    ),
    fields(
        "i4",
        node=(),
        epoch=(),
        anchor=(),
        joined=(),  # flag: odometry leads on to the next
        is_guess=(),  # flag: no solve has had it yet
    ),
)

# A place where an id was seen. An id has several while a loop is open, if its tag was moved, or if it was misread.
SITE = record(
    fields(
        position=3,  # m [map]
        attitude=4,  # from the tag to the map, where it is an unknown; else zero
        covariance=(3, 3),  # beside its neighbours, m² [map]
        noise=(3, 3),  # of its sharpest sighting, m² [map]
        prior=3,  # where a loaded map has it, m [map]
        prior_weight=3,  # 1/m²; zero for none
        link_weight=(),  # 1/m², with which it is tied to `link`
        born=(),  # s, its first sighting
        returned=(),  # s, the first sighting of its latest visit
        seen=(),  # s, its last sighting
        kept=(),  # s, its last sighting that the graph kept
        rival_seen=(),  # s, when its id had last been seen at another site, as of `returned`
        unopposed=(),  # s for which it has been seen since the id's main site was
    ),
    fields(
        "i4",
        slot=(),
        sightings=(),
        older=(),  # the id's previous site, or −1
        pinned=(),  # flag
        main=(),  # flag: this is the id's place in the map
        open=(),  # flag: whether it is one with an older site is not settled
        refusals=(),  # how often a link was made and had to be taken back
        link=(),  # the older site that it is taken to be for now, or −1
    ),
)

SIGHTING = record(
    [(name, MEASUREMENT[name].base.str, MEASUREMENT[name].shape) for name in MEASUREMENT.names or ()],
    fields(
        exposure=(),  # s: its time less its sensor's delay, as of the last large change in that
        size=(),  # its landmark's, as in LANDMARK
        rescaling=(),  # a further share of its range, by the tag's orientation: see observer/tag.py
        misfit=(),  # d²
        weight=(),  # Cauchy's, from 0 to 1
        facing=4,  # from the tag to the map, by this sighting
        residual=3,  # the site less where the sighting puts it, m [sensor]
    ),
    fields(
        "i4",
        site=(),
        keyframe=(),  # the last before it
        is_untimed=(),  # flag: no motion sensor gives a clock by which it could be late
        is_rigid=(),  # flag: its orientation is a factor too
        vote=(),  # 1 if that agrees with its tag's tilt, −1 if with the mirror image, or 0
    ),
)

# The forward pass's own filter, see follow.py.
FOLLOWER = record(
    fields(
        covariance=(6, 6),  # of the pose beside the sites in view
        gain=(3, 6),
        angular_drift=(),  # rad² since the last keyframe
        linear_drift=(),  # m² since the last keyframe
        sharpness=2,  # the information, 1/rad² and 1/m², that this node's sightings have on the pose
        most_sharpness=2,  # of any node since the last keyframe
        moved_at=(),  # s
    ),
    fields("i8", keyframes=(), sites=()),
)
