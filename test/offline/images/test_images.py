"""Tags in pictures. The pictures are ray-cast here, through OpenCV's lens models."""

import subprocess
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared, ppf_slam
from support.feed import TYPES, Item, at, of, room_run, tf_item, true_pose, write_bag

pytest.importorskip("cv2")
pytest.importorskip("pyapriltags")

import cv2

from ppf_slam_ros import Config, SlamError
from ppf_slam_ros.entry import command
from ppf_slam_ros.inputs.detectors.tags import Intrinsics
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.topics import COMPRESSED_IMAGE, IMAGE, choose_topics
from ppf_slam_ros.offline.images.camera import Camera, read_camera
from ppf_slam_ros.offline.images.detector import APRILTAG_FAMILIES, TagDetector, family_named
from ppf_slam_ros.offline.images.focal import estimate_camera
from ppf_slam_ros.offline.images.search import TagSearch
from ppf_slam_ros.offline.images.sources import PictureFiles, bag_pictures
from ppf_slam_ros.offline.running.job import Job
from ppf_slam_ros.offline.running.recording import Recording
from ppf_slam_ros.pose import Pose

SIZE, SIDE = (480, 360), 0.3
K = np.array([[300.0, 0.0, 244.0], [0.0, 301.0, 176.0], [0.0, 0.0, 1.0]])
LENSES = {
    "none": (0.0,) * 5,
    "plumb_bob": (-0.25, 0.08, 0.002, -0.003, -0.01),
    "rational_polynomial": (0.3, -0.1, 0.001, 0.002, 0.01, 0.5, -0.05, 0.02),
    "equidistant": (0.05, -0.02, 0.01, -0.002),
}
MOUNT = Pose((0.1, 0.0, 0.3), (-0.5, 0.5, -0.5, 0.5))
# On a wall that faces the robot's start: x to the right as seen from there, y up, z out of the wall.
WALL = Pose((2.2, 0.3, 0.3), (0.5, -0.5, -0.5, 0.5))
PLACES = {k: (0.55 * (k % 3 - 1), 0.5 * (k // 3 - 0.5), 0.0) for k in range(6)}
SQUARE = 0.5 * SIDE * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
GO_ON = SimpleNamespace(requested=False)


def camera(lens="plumb_bob"):
    return Camera(SIZE, Intrinsics(300.0, 301.0, 244.0, 176.0), LENSES[lens], lens == "equidistant")


def wall_at(time):
    return (true_pose(time) @ MOUNT).inverse() @ WALL


def projected(points, lens="plumb_bob"):
    project = cv2.fisheye.projectPoints if lens == "equidistant" else cv2.projectPoints
    return project(points.reshape(-1, 1, 3), np.zeros(3), np.zeros(3), K, np.array(LENSES[lens]))[0].reshape(-1, 2)


def true_corners(wall, number, lens="plumb_bob"):
    return projected((SQUARE + PLACES[number]) @ wall.rotation.T + wall.position, lens)


@cache
def rays(lens):
    """Through three by three places in each pixel."""
    pixels = (np.mgrid[: 3 * SIZE[0], : 3 * SIZE[1]].T.reshape(-1, 1, 2) - 1.0) / 3.0
    undistort = cv2.fisheye.undistortPoints if lens == "equidistant" else cv2.undistortPoints
    flat = undistort(pixels, K, np.array(LENSES[lens])).reshape(3 * SIZE[1], -1, 2)
    return np.dstack([flat, np.ones(flat.shape[:2])]).astype(np.float32)


@cache
def poster(family):
    """The wall at 1.25 mm a pixel. OpenCV draws AprilTags upside down."""
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{family}"))
    sheet = np.full((1600, 1600), 220, np.uint8)
    for number, (x, y, _) in PLACES.items():
        marker = np.rot90(cv2.aruco.generateImageMarker(dictionary, number, 240), 2 * family.startswith("APRIL"))
        row, column = round(680 - 800 * y), round(680 + 800 * x)
        sheet[row : row + 240, column : column + 240] = np.where(marker, 220, 30)
    return sheet


@cache
def picture(wall, lens="plumb_bob", family="APRILTAG_36h11"):
    eye, directions = wall.inverse().position, rays(lens) @ wall.rotation.astype(np.float32)
    x, y = (np.float32(eye[k] - eye[2] * directions[..., k] / directions[..., 2]) for k in (0, 1))
    seen = cv2.remap(poster(family), 799.5 + 800 * x, 799.5 - 800 * y, cv2.INTER_LINEAR, borderValue=120)
    grey = cv2.GaussianBlur(cv2.resize(seen, SIZE, interpolation=cv2.INTER_AREA), (0, 0), 0.6)
    return (grey + np.random.default_rng(0).normal(0.0, 2.0, grey.shape)).round().astype(np.uint8)


def message(kind, time, *fields):
    types = TYPES.types
    stamp = types["builtin_interfaces/msg/Time"](*divmod(at(time), 10**9))
    return types[kind](types["std_msgs/msg/Header"](stamp, "eye"), *fields)


def info(time, matrix=K):
    whole, new = TYPES.types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False), np.c_[K, np.zeros(3)]
    fields = ("plumb_bob", np.array(LENSES["plumb_bob"]), matrix.ravel(), np.eye(3).ravel(), new.ravel(), 0, 0, whole)
    return Item("cam/camera_info", time, message("sensor_msgs/msg/CameraInfo", time, *SIZE[::-1], *fields))


def raw(time, pixels, encoding="mono8", topic="cam/image_raw"):
    rows = np.pad(np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1), ((0, 0), (0, 4)))
    fields = (*pixels.shape[:2], encoding, pixels.dtype.byteorder == ">", rows.shape[1], rows.ravel())
    return Item(topic, time, message(IMAGE, time, *fields))


def compressed(time, grey, topic="cam/image_raw/compressed"):
    return Item(topic, time, message(COMPRESSED_IMAGE, time, "jpeg", cv2.imencode(".jpg", grey)[1].ravel()))


def calibration_file(path, **changes):
    content = {
        "image_width": SIZE[0],
        "image_height": SIZE[1],
        "camera_matrix": {"rows": 3, "cols": 3, "data": K.ravel().tolist()},
        "distortion_model": "plumb_bob",
        "distortion_coefficients": {"rows": 1, "cols": 5, "data": list(LENSES["plumb_bob"])},
    }
    path.write_text(yaml.safe_dump({key: value for key, value in (content | changes).items() if value is not None}))
    return path


def found_in(pictures, lines=None):
    log = lambda level, line: lines is None or lines.append(f"{level}: {line}")  # noqa: E731
    return [frame for _, _, frame in TagSearch("tag36h11", SIDE, log).frames(pictures, 3, GO_ON)]


def assert_on_the_wall(frame, wall):
    assert frame.ids == [f"tag36h11:{k}" for k in PLACES]
    np.testing.assert_allclose(frame.points, np.array([*PLACES.values()]) @ wall.rotation.T + wall.position, atol=0.01)


SLANTED = Pose((-0.05, 0.02, 1.3), tuple(Rotation.from_euler("xyz", [170, 25, 15], degrees=True).as_quat()))


@pytest.mark.parametrize("lens", LENSES)
def test_the_lens_models_are_opencv_s(lens):
    points = np.c_[np.random.default_rng(0).uniform(-0.8, 0.8, (50, 2)), np.ones(50)]
    np.testing.assert_allclose(camera(lens).project(points[:, :2]), projected(points, lens), atol=1e-6)
    np.testing.assert_allclose(camera(lens).unproject(projected(points, lens)), points[:, :2], atol=1e-6)
    half = camera(lens).resized((240, 180))
    np.testing.assert_allclose(half.project(points[:, :2]) + 0.5, (projected(points, lens) + 0.5) / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "drawn", "lens"),
    [
        ("36h11", "APRILTAG_36h11", "plumb_bob"),
        ("tag16h5", "APRILTAG_16h5", "none"),
        ("DICT_5X5_100", "5X5_100", "equidistant"),
    ],
)
def test_corners_are_within_a_tenth_of_a_pixel_and_unbiased(family, drawn, lens):
    ids, corners = TagDetector(family_named(family)).find(picture(SLANTED, lens, drawn), camera(lens))
    assert sorted(ids) == [f"{family_named(family)}:{k}" if "APRIL" in drawn else k for k in PLACES]
    true = np.array([true_corners(SLANTED, int(str(name)[-1]), lens) for name in ids])
    outward = true - true.mean(1, keepdims=True)
    assert np.sqrt(np.mean((corners - true) ** 2)) < 0.1
    assert np.abs(np.mean(corners - true, (0, 1))).max() < 0.03
    assert abs(np.sum((corners - true) * outward) / np.sum(outward**2)) < 0.001  # the error in range


def test_every_family_loads_and_finds_nothing_in_noise_or_in_a_speck():
    noise = cv2.resize(np.random.default_rng(0).integers(0, 256, (60, 80), np.uint8), SIZE)
    for family in (*APRILTAG_FAMILIES, "aruco_original", "7x7_1000"):
        detector = TagDetector(family)
        assert detector.find(noise, None)[0] == detector.find(noise[:2, :2], None)[0] == []


def test_a_tag_has_apriltag_ros_s_axes(tmp_path):
    cv2.imwrite(str(tmp_path / "0.png"), picture(SLANTED))
    (frame,) = found_in(PictureFiles(tmp_path, 1.0, calibration_file(tmp_path / "camera.yaml"), pytest.fail))
    assert_on_the_wall(frame, SLANTED)
    assert (
        np.degrees(
            (Rotation.from_quat(frame.orientations) * Rotation.from_quat(SLANTED.orientation).inv()).magnitude()
        ).max()
        < 1
    )


def test_each_encoding_gives_the_same_tags_and_a_bad_picture_is_only_dropped(tmp_path):
    grey = picture(SLANTED)
    blank, mosaic = np.full_like(grey, 128), np.tile([[1.0, 0.7], [0.7, 0.4]], (SIZE[1] // 2, SIZE[0] // 2))
    forms = {
        "mono8": grey,
        "bgr8": np.dstack([grey, grey, blank]),
        "rgba8": np.dstack([grey, grey, grey, blank]),
        "yuv422": np.dstack([blank, grey]),
        "yuv422_yuy2": np.dstack([grey, blank]),
        "mono16": (grey * 16.0).astype(">u2"),
        "bayer_rggb8": (grey * mosaic).astype(np.uint8),
        "32FC1": grey.astype(np.float32),
        "rgb8": grey,
    }
    items = [raw(k, pixels, encoding) for k, (encoding, pixels) in enumerate(forms.items())]
    with Bag(write_bag(tmp_path / "bag", [*items, info(20.0)]), pytest.fail) as bag:
        *good, unknown, short = found_in(bag_pictures(bag, ["/cam/image_raw"], None, print))
    for k, frame in enumerate(good):
        assert (frame.stamp, frame.frame) == (at(k), "eye")
        assert_on_the_wall(frame, SLANTED)
    assert (len(good), unknown.cause, short.cause) == (7, "unknown encoding", "unreadable")


def test_a_rectified_topic_goes_by_the_projection_matrix(tmp_path):
    items = [
        info(0.0, K * [[1.1], [1.1], [1.0]]),
        compressed(0.0, picture(SLANTED, "none"), "cam/image_rect/compressed"),
    ]
    with Bag(write_bag(tmp_path / "bag", items), pytest.fail) as bag:
        assert_on_the_wall(*found_in(bag_pictures(bag, ["/cam/image_rect/compressed"], None, print)), SLANTED)


def test_a_video_has_its_own_times_and_its_calibration_is_scaled(tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "walk.mp4"), cv2.VideoWriter_fourcc(*"mp4v"), 25.0, (960, 720), False)
    for _ in range(3):
        writer.write(cv2.resize(picture(SLANTED), (960, 720), interpolation=cv2.INTER_CUBIC))
    writer.release()
    lines, calibration = [], calibration_file(tmp_path / "camera.yaml")
    frames = found_in(PictureFiles(tmp_path / "walk.mp4", None, calibration, pytest.fail), lines)
    assert [frame.stamp for frame in frames] == [1, 40_000_000, 80_000_000]
    assert_on_the_wall(frames[-1], SLANTED)
    assert len(lines) == 1 and "scaled to 960 × 720" in lines[0]
    with pytest.raises(SlamError, match="walk.mp4: the calibration is for 480 × 270 pixels, and the pictures have 960"):
        found_in(PictureFiles(tmp_path / "walk.mp4", None, calibration_file(calibration, image_height=270), print))
    (tmp_path / "cut.mp4").write_bytes((tmp_path / "walk.mp4").read_bytes()[:2000])
    with pytest.raises(SlamError, match="may be cut off"):
        PictureFiles(tmp_path / "cut.mp4", None, None, print)


@pytest.mark.parametrize(
    ("names", "rate", "stamps"),
    [
        (["frame9", "frame10"], None, [1, 500_000_000]),
        (["9.5", "10.25"], None, [9_500_000_000, 10_250_000_000]),
        (["1403715273262142976", "1403715273312143104"], None, [1403715273262142976, 1403715273312143104]),
        (["9.5", "10.25"], 10.0, [1, 100_000_000]),
    ],
)
def test_a_folder_s_times(tmp_path, names, rate, stamps):
    for shade, name in enumerate(names):
        cv2.imwrite(str(tmp_path / f"{name}.PNG"), np.full((20, 20), shade, np.uint8))
    (tmp_path / "._frame9.png").touch()
    pictures = list(PictureFiles(tmp_path, rate, None, print))
    assert [(each.stamp, each.grey[0, 0]) for each in pictures] == list(zip(stamps, (0, 1), strict=True))


def test_pictures_of_another_family_name_it(tmp_path):
    cv2.imwrite(str(tmp_path / "0.png"), picture(SLANTED, "equidistant", "5X5_100"))
    with pytest.raises(SlamError, match="none of the 1 pictures shows a tag of the family tag36h11.*--tag-family 5x5"):
        found_in(PictureFiles(tmp_path, 1.0, None, print))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"camera_matrix": None}, "camera_matrix is missing"),
        ({"camera_matrix": K.T.ravel().tolist()}, "camera_matrix is missing or not as"),
        ({"image_height": "tall"}, "image_height is missing or not as"),
        ({"camera_matrix": (K * [[-1], [1], [1]]).tolist()}, "above zero"),
        ({"distortion_model": "double_sphere"}, "'double_sphere' with 5 coefficients is not known"),
    ],
)
def test_a_bad_calibration_is_refused_by_name(tmp_path, changes, words):
    assert read_camera(calibration_file(tmp_path / "camera.yaml")) == camera()
    with pytest.raises(SlamError, match=f"camera.yaml: .*{words}"):
        read_camera(calibration_file(tmp_path / "camera.yaml", **changes))


def test_opencv_s_own_calibration_file_is_read(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "camera.yml"), cv2.FILE_STORAGE_WRITE)
    for name, value in {"image_width": 480, "image_height": 360, "camera_matrix": K}.items():
        storage.write(name, value)
    storage.write("distortion_coefficients", np.array([LENSES["plumb_bob"]]).T)
    storage.release()
    assert read_camera(tmp_path / "camera.yml") == camera()


@pytest.mark.parametrize(("tilt", "least", "most"), [(0.4, 0.0, 6.0), (0.0, 15.0, 300.0)])
def test_the_focal_length_s_sigma_is_honest(tilt, least, most):
    """A wall that is always seen head-on cannot tell the focal length from the distance."""
    rng, views = np.random.default_rng(1), []
    for _ in range(20):
        turn = Rotation.from_rotvec(rng.uniform(-1, 1, 3) * [tilt, tilt, 1]) * Rotation.from_euler("x", np.pi)
        points = turn.apply((SQUARE + np.array([*PLACES.values()])[:, None]).reshape(-1, 3))
        points += rng.uniform([-0.2, -0.2, 1.8], [0.2, 0.2, 2.5])
        pixels = cv2.projectPoints(
            points, np.zeros(3), np.zeros(3), K * [[1], [300 / 301], [1]], np.array([-0.1, 0, 0, 0])
        )
        views.append(([*PLACES], pixels[0].reshape(6, 4, 2) + rng.normal(0.0, 0.2, (6, 4, 2))))
    views[3][0][:2] = 1, 0  # two misread ids
    found, sigma = estimate_camera(views, SIZE)
    assert least < sigma < most
    assert abs(found.intrinsics.fx - 300.0) < 3.0 * sigma


def test_which_pictures_are_read():
    def chosen(*names, flags=(), size=SIDE, **more):
        found = {"/odom": "nav_msgs/msg/Odometry", **more}
        found |= {name: COMPRESSED_IMAGE if name.endswith("compressed") else IMAGE for name in names}
        return choose_topics(found, Config({"sighting.tag_size": size}), {"landmarks": flags})["landmarks"]

    assert chosen("/c/image_rect", "/c/image_raw/compressed", "/c/image_raw", "/depth/image") == ["/c/image_raw"]
    assert chosen("/c/image_raw", size="auto") == []
    assert chosen("/c/image_raw", **{"/landmarks": "sensor_msgs/msg/PointCloud2"}) == ["/landmarks"]
    assert chosen("/a/image", "/b/image", flags=["/b/image"]) == ["/b/image"]
    with pytest.raises(SlamError, match="--landmarks /a/image, --landmarks /b/image"):
        chosen("/a/image", "/b/image")
    with pytest.raises(SlamError, match="give --tag-size"):
        chosen("/a/image", flags=["/a/image"], size="auto")


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """Two seconds toward the wall, with wheels."""
    items = [tf_item(0.0, "base_link", "eye", MOUNT, static=True), *of(room_run(2.0), "odom")]
    for time in np.arange(1, 26) * 0.08:
        items += [compressed(time, picture(wall_at(time))), info(time)]
    return write_bag(tmp_path_factory.mktemp("drive") / "bag", sorted(items, key=lambda item: item.time))


@pytest.mark.slow
def test_a_bag_of_pictures_gives_a_map(drive, tmp_path):
    result = ppf_slam("run", drive, "--config", "ground_robot", "--tag-size", SIDE, "--out", tmp_path)
    assert result.returncode == 0 and "dropped" not in result.stderr, result.stderr
    landmarks = yaml.safe_load((tmp_path / "map.yaml").read_text())["landmarks"]
    mapped = {entry["id"]: entry["position"] for entry in landmarks}
    for number, place in PLACES.items():
        assert mapped[f"tag36h11:{number}"] == pytest.approx((WALL @ Pose(place)).position, abs=0.03)
    assert Config.load(tmp_path / "config.yaml")["sighting.tag_size"] == SIDE


def test_ctrl_c_during_the_search_keeps_what_was_found(drive):
    class Stop:
        asked = 0

        @property
        def requested(self):
            self.asked += 1
            return self.asked > 5

    config = Config({"sighting.tag_size": SIDE})
    pipeline = Pipeline(config, print)
    with Recording(Job(drive, drive, config, {}, None, False, False), print, pytest.fail) as recording:
        recording.play(pipeline, Stop(), [])
    assert (pipeline.sightings, pipeline.clock.now) == (5 * len(PLACES), pytest.approx(at(0.4), abs=1e7, rel=0))


@pytest.mark.slow
def test_tune_takes_pictures(drive, tmp_path):
    result = ppf_slam("tune", drive, "--tag-size", SIDE, "--out", tmp_path / "robot.yaml")
    assert result.returncode == 0, result.stderr
    assert Config.load(tmp_path / "robot.yaml")["sighting.tag_size"] == SIDE


@pytest.mark.slow
def test_without_the_extra_the_install_command_is_given(drive, tmp_path):
    *python, code = command("main", "cli")
    words = [
        *python,
        f"import sys; sys.modules['cv2'] = None; {code}",
        "run",
        drive,
        "--tag-size",
        "0.3",
        "--out",
        tmp_path,
    ]
    result = subprocess.run(words, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install opencv-python-headless pyapriltags" in result.stderr


@needs_shared
@pytest.mark.slow
def test_real_pictures_give_the_reference_s_corners():
    with Bag(RUNS / "umd_line_images/bag", pytest.fail) as bag:
        references = [each.detections for _, _, each in bag.messages(["/reference/detections"])]
        detector, pictures = TagDetector("tag36h11"), bag_pictures(bag, ["/image_rect/compressed"], None, print)
        views = [dict(zip(*detector.find(each.grey, each.camera), strict=True)) for each in pictures]
    errors = [
        view[f"tag36h11:{tag.id}"] - [(corner.x, corner.y) for corner in tag.corners]
        for view, tags in zip(views, references, strict=True)
        for tag in tags
        if f"tag36h11:{tag.id}" in view
    ]
    assert len(errors) > 0.94 * sum(map(len, references))
    assert np.sqrt(np.mean(np.square(errors))) < 0.12 and np.abs(np.mean(errors, (0, 1))).max() < 0.02
