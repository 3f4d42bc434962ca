"""Public data sets, converted from their original files into one in-memory form.

`raw` is a folder that holds:

    MRCLAM_Dataset6/*.dat
    dataset3.mat                          (Starry Night)
    2011_09_26_drive_0009_sync_KLT.mat    (KITTI)
    2011_09_30_drive_0020_sync_KLT.mat
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.buildings import Building

Triple = tuple[float, float, float]

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Noise:
    """The sensor figures that every estimator is given. Triples are per body axis."""

    angular: Triple  # rad/s/√Hz
    linear: Triple  # m/s/√Hz
    a: float  # a sighting at range r has σ = a + b·r² along the ray...
    b: float
    c: float  # ...and σ = c·r across it
    angular_bias: Triple  # initial σ, rad/s; zero means that the axis has no bias
    linear_bias: Triple  # initial σ, m/s
    planar: bool = False
    slip: tuple[float, ...] = (0.0,) * 6  # 1/√Hz: further noise in proportion to each rate, angular first


@dataclass(frozen=True, eq=False)
class Frame:
    """The landmarks seen at one instant."""

    stamp: float
    ids: np.ndarray  # (M,) int64
    points: np.ndarray  # (M, 3) in the body frame


@dataclass(frozen=True, eq=False)
class Recording:
    """One run: its inputs in stamp order, and the truth to score against."""

    name: str
    twists: np.ndarray  # (N, 7) t, wx wy wz, vx vy vz in the body frame; each holds until the next
    frames: list[Frame]  # never empty ones
    sensor_origin: np.ndarray  # (3,) the camera's position in the body frame
    truth: np.ndarray  # (K, 8) t, x y z, qx qy qz qw
    landmarks: dict[int, np.ndarray] | None  # true positions, where surveyed
    noise: Noise


MRCLAM_NOISE = Noise((1e-4, 1e-4, 0.03), (0.015, 0.005, 1e-4), 0.1, 0.01, 0.02, (0, 0, 0.01), (0.005, 0, 0), True)
STARRY_NIGHT_NOISE = Noise((0.030, 0.041, 0.132), (0.016, 0.014, 0.009), 0.005, 0.02, 0.02, (0.01,) * 3, (0.01,) * 3)
KITTI_NOISE = Noise((0.003,) * 3, (0.05,) * 3, 0.05, 0.003, 0.005, (0.02,) * 3, (0.2,) * 3)


def _on_a_floor(
    angular: tuple[float, float, float], linear: tuple[float, float, float, float], sighting: Triple
) -> Noise:
    """`angular` is noise, slip and bias; `linear` is noise ahead and sideways, slip and bias."""
    (turn, turn_slip, turn_bias), (ahead, sideways, slip, bias), level = angular, linear, 1e-4
    slips = (0.0, 0.0, turn_slip, slip, slip, 0.0)
    return Noise(
        (level, level, turn), (ahead, sideways, level), *sighting, (0, 0, turn_bias), (bias, bias, 0), True, slips
    )


GYRO_NOISE = _on_a_floor((0.001, 0.01, 0.01), (0.002, 0.002, 0.02, 0.001), (0.01, 0.003, 0.004))
WHEELS_NOISE = _on_a_floor((0.005, 0.04, 0.001), (0.002, 0.002, 0.02, 0.001), (0.01, 0.003, 0.004))
# The runs that `from_bag` reads, by the names of their folders.
SITES = {"office_0": GYRO_NOISE, "wheels_0": WHEELS_NOISE, "ring_0": WHEELS_NOISE, "warehouse_0": GYRO_NOISE}
REAL_RUNS = {
    # By Hayes and Edwards, University of Canterbury.
    "canterbury": _on_a_floor((0.01, 0.02, 0.002), (0.015, 0.01, 0.02, 0.005), (0.03, 0.008, 0.03)),
    # Data and labels by Frese, DLR.
    "dlr": _on_a_floor((0.025, 0.02, 0.002), (0.008, 0.008, 0.02, 0.005), (0.04, 0.002, 0.015)),
    # Victoria Park, by Guivant and Nebot.
    "victoria_ids": _on_a_floor((0.015, 0.05, 0.005), (0.1, 0.05, 0.02, 0.02), (0.2, 0.0003, 0.02)),
}

MRCLAM_ROBOTS = (1, 2, 3, 4, 5)
KITTI_DRIVES = ("0926_0009", "0930_0020")
# KITTI's twist comes from the unit that also gives the truth, so without this dead reckoning would be unbeatable.
KITTI_BIAS = (0.01, -0.01, 0.01, 0.2, -0.1, 0.1)

_MIN_DISPARITY = 1.0  # px; below it the depth is little more than noise
_MRCLAM_TRUTH_ROWS = 12_000  # thinned to no fewer than this, which is more than the score samples


def mrclam(raw: Path | str, robot: int) -> Recording:
    """Robot 1-5 of UTIAS MRCLAM data set 6, by Keith Leung, Yoni Halpern, Tim Barfoot and Hugh Liu.

    Sightings of other robots are dropped. Barcodes misread as another landmark's stay in, as real outliers.
    """
    folder = Path(raw) / "MRCLAM_Dataset6"
    odometry = np.loadtxt(folder / f"Robot{robot}_Odometry.dat")
    odometry = odometry[np.unique(odometry[:, 0], return_index=True)[1]]  # a few stamps repeat
    twists = np.zeros((len(odometry), 7))
    twists[:, [0, 4, 3]] = odometry
    start, end = twists[[0, -1], 0]

    landmarks = {int(row[0]): np.array([*row[1:3], 0.0]) for row in np.loadtxt(folder / "Landmark_Groundtruth.dat")}
    barcodes = {code: subject for subject, code in np.loadtxt(folder / "Barcodes.dat", int) if subject in landmarks}
    sightings = _between(np.loadtxt(folder / f"Robot{robot}_Measurement.dat"), start, end)
    poses = _between(np.loadtxt(folder / f"Robot{robot}_Groundtruth.dat"), start, end)
    poses = poses[:: max(1, len(poses) // _MRCLAM_TRUTH_ROWS)]
    frames = _range_bearing_frames(sightings, barcodes)
    return Recording(f"mrclam6_robot{robot}", twists, frames, np.zeros(3), _lift(poses), landmarks, MRCLAM_NOISE)


def starry_night(raw: Path | str) -> Recording:
    """The UTIAS Starry Night data set, from Tim Barfoot's group: a hand-held stereo head. Stamps start at zero."""
    mat = loadmat(Path(raw) / "dataset3.mat")
    landmarks = dict(enumerate(mat["rho_i_pj_i"].T.copy()))
    return _stereo_recording("starry_night", mat, np.zeros(6), landmarks, STARRY_NIGHT_NOISE)


def kitti(raw: Path | str, drive: str) -> Recording:
    """One of `KITTI_DRIVES`, with `KITTI_BIAS` added to its twist.

    The KITTI raw data are by Andreas Geiger, Philip Lenz, Christoph Stiller and Raquel Urtasun (CC BY-NC-SA);
    the stereo tracks are by Lee Clement and Valentin Peretroukhin.
    """
    mat = loadmat(Path(raw) / f"2011_{drive[:2]}_{drive[2:4]}_drive_{drive[5:]}_sync_KLT.mat")
    return _stereo_recording(f"kitti_{drive}", mat, np.array(KITTI_BIAS), None, KITTI_NOISE)


def from_bag(run_folder: Path | str, noise: Noise) -> Recording:
    """A converted run: `bag/`, `truth.tum` and optionally `landmarks.csv` (id, x, y, z).

    The bag holds `/landmarks` (PointCloud2 with x, y, z, id) or tags on `/tf`, the camera's mount as the first
    transform on `/tf_static`, and `/twist` or `/odom`. An `/imu` replaces the angular part. A tag's id is the
    number that ends its name: 7 for `tag36h11:7`.
    """
    folder = Path(run_folder)
    topics = read_topics(folder / "bag")
    mount = topics["/tf_static"][0].transforms[0].transform
    origin = np.array(_xyz(mount.translation))
    rotation = Rotation.from_quat([*_xyz(mount.rotation), mount.rotation.w]).as_matrix()
    frames = [_cloud_frame(cloud, rotation, origin) for cloud in topics["/landmarks"] if cloud.width]
    frames += _tag_frames(topics["/tf"], topics["/tf_static"][0].transforms[0].child_frame_id, rotation, origin)
    truth = np.loadtxt(folder / "truth.tum")
    return Recording(folder.name, _bag_twists(topics), frames, origin, truth, read_landmarks(folder), noise)


def from_building(building: Building, seed: int = 0) -> Recording:
    """A simulated building, with the sites' noise figures. Its landmarks are the tags that were seen."""
    origin, rotation = np.array(building.mount.position), building.mount.rotation
    twists, truth, frames, seen = [], [], [], set()
    for sample in sensors.samples(building, seed):
        stamp = sample.time / SECOND
        if building.gyro or sample.wheels:
            twists.append((stamp, 0.0, 0.0, *sample.twist[2:]))  # on a level floor the gyro's other axes are noise
        truth.append((stamp, *sample.truth.position, *sample.truth.orientation))
        if sample.tags and len(sample.ids):
            frames.append(Frame(stamp, sample.ids, sample.points @ rotation.T + origin))
            seen.update(sample.tags.true_ids.tolist())
    name, noise = f"{building.kind}_seed{building.seed}", GYRO_NOISE if building.gyro else WHEELS_NOISE
    landmarks = {key: building.landmarks[key] for key in sorted(seen)}
    return Recording(name, np.array(twists), frames, origin, np.array(truth), landmarks, noise)


def confirmed(recording: Recording, seconds: float = 0.5, metres: float = 1.0) -> Recording:
    """Only the sightings whose id was seen just before, in about the same place. It looks at no later frame.

    A filter never recovers from a misread id that founds a landmark. This is the usual guard, for a fast camera.
    """
    latest: dict[int, tuple[float, np.ndarray]] = {}
    frames = []
    for frame in recording.frames:
        sightings = list(zip(frame.ids.tolist(), frame.points, strict=True))
        kept = [
            key in latest and frame.stamp - latest[key][0] <= seconds and math.dist(point, latest[key][1]) <= metres
            for key, point in sightings
        ]
        latest |= {key: (frame.stamp, point) for key, point in sightings}
        if any(kept):
            frames.append(Frame(frame.stamp, frame.ids[kept], frame.points[kept]))
    return replace(recording, frames=frames)


def _between(rows: np.ndarray, start: float, end: float) -> np.ndarray:
    """The rows stamped from `start` to `end`, in stamp order."""
    rows = rows[(rows[:, 0] >= start) & (rows[:, 0] <= end)]
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _lift(poses: np.ndarray) -> np.ndarray:
    """Rows t x y yaw to rows t x y z qx qy qz qw."""
    half_yaw = poses[:, 3] / 2
    return np.column_stack([poses[:, :3], np.zeros((len(poses), 3)), np.sin(half_yaw), np.cos(half_yaw)])


def _range_bearing_frames(sightings: np.ndarray, barcodes: dict[int, int]) -> list[Frame]:
    """Group rows t, barcode, range, bearing by stamp."""
    stamps, codes, ranges, bearings = sightings[np.isin(sightings[:, 1], list(barcodes))].T
    ids = np.array([barcodes[int(code)] for code in codes], np.int64)
    points = np.column_stack([ranges * np.cos(bearings), ranges * np.sin(bearings), np.zeros_like(ranges)])
    groups = np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(stamps)) + 1)
    return [Frame(float(stamps[rows[0]]), ids[rows], points[rows]) for rows in groups]


def _stereo_recording(
    name: str, mat: dict[str, np.ndarray], bias: np.ndarray, landmarks: dict[int, np.ndarray] | None, noise: Noise
) -> Recording:
    stamps = mat["t"].ravel()
    steps = len(stamps)  # KITTI's motion arrays run on past its last image
    twists = np.column_stack([stamps, np.vstack([mat["w_vk_vk_i"], mat["v_vk_vk_i"]]).T[:steps] + bias])
    quaternions = Rotation.from_rotvec(mat["theta_vk_i"].T[:steps]).as_quat()
    truth = np.column_stack([stamps, mat["r_i_vk_i"].T[:steps], quaternions])
    frames = [_stereo_frame(mat, step) for step in range(steps)]
    frames = [frame for frame in frames if len(frame.ids)]
    return Recording(name, twists, frames, mat["rho_v_c_v"].ravel(), truth, landmarks, noise)


def _stereo_frame(mat: dict[str, np.ndarray], step: int) -> Frame:
    """Triangulate one step's pixel pairs. An unseen landmark is all -1, so it has no disparity."""
    pixels = mat["y_k_j"][:, step]
    ids = np.flatnonzero(pixels[0] - pixels[2] > _MIN_DISPARITY)
    u_left, v_left, u_right, v_right = pixels[:, ids]
    fu, fv, cu, cv, baseline = (mat[key].item() for key in ("fu", "fv", "cu", "cv", "b"))
    depth = fu * baseline / (u_left - u_right)
    in_camera = np.column_stack([(u_left - cu) / fu * depth, ((v_left + v_right) / 2 - cv) / fv * depth, depth])
    return Frame(float(mat["t"][0, step]), ids.astype(np.int64), in_camera @ mat["C_c_v"] + mat["rho_v_c_v"].ravel())


def read_topics(bag: Path) -> dict[str, list[Any]]:
    from rosbags.highlevel import AnyReader  # the original files need no rosbags

    topics = defaultdict(list)
    with AnyReader([bag]) as reader:
        for connection, _, data in reader.messages():
            topics[connection.topic].append(reader.deserialize(data, connection.msgtype))
    return topics


def _stamp(message: Any) -> float:
    return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec


def _xyz(vector: Any) -> Triple:
    return vector.x, vector.y, vector.z


def _bag_twists(topics: dict[str, list[Any]]) -> np.ndarray:
    stamped = [(_stamp(m), m.twist) for m in topics["/twist"]] or [(_stamp(m), m.twist.twist) for m in topics["/odom"]]
    twists = np.array([(stamp, *_xyz(twist.angular), *_xyz(twist.linear)) for stamp, twist in stamped])
    if imu := topics["/imu"]:
        rates = np.array([(_stamp(m), *_xyz(m.angular_velocity)) for m in imu])
        stamps = np.union1d(twists[:, 0], rates[:, 0])
        stamps = stamps[stamps >= max(twists[0, 0], rates[0, 0])]
        twists = np.column_stack([stamps, _held(rates, stamps), _held(twists, stamps)[:, 3:]])
    return twists


def _held(rows: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The values of the latest row at each stamp."""
    return rows[np.searchsorted(rows[:, 0], stamps, side="right") - 1, 1:]


def _tag_frames(messages: list[Any], camera: str, rotation: np.ndarray, origin: np.ndarray) -> list[Frame]:
    frames = []
    for message in messages:
        if tags := [link for link in message.transforms if link.header.frame_id == camera]:
            ids = np.array([number(tag.child_frame_id) for tag in tags], np.int64)
            in_camera = np.array([_xyz(tag.transform.translation) for tag in tags])
            frames.append(Frame(_stamp(tags[0]), ids, in_camera @ rotation.T + origin))
    return sorted(frames, key=lambda frame: frame.stamp)


def number(name: str) -> int:
    return int(name.rpartition(":")[2])


def _cloud_frame(cloud: Any, rotation: np.ndarray, origin: np.ndarray) -> Frame:
    offsets = {field.name: field.offset for field in cloud.fields}
    names = ["x", "y", "z", "id"]
    layout = {"names": names, "formats": ["<f4"] * 3 + ["<u4"], "offsets": [offsets[name] for name in names]}
    rows = np.frombuffer(cloud.data, np.dtype({**layout, "itemsize": cloud.point_step}))
    in_camera = np.column_stack([rows["x"], rows["y"], rows["z"]])
    return Frame(_stamp(cloud), rows["id"].astype(np.int64), in_camera @ rotation.T + origin)


def read_landmarks(folder: Path) -> dict[int, np.ndarray] | None:
    path = folder / "landmarks.csv"
    if not path.exists():
        return None
    rows = np.loadtxt(path, str, delimiter=",", skiprows=1, ndmin=2)
    return {number(row[0]): row[1:4].astype(float) for row in rows}
