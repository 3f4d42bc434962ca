"""Surveys, orientations, truth files and shared configs: each reads as its author meant it, or is refused by name."""

import json
import re

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import ROOT

from ppf_slam_ros import Slam, SlamError
from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.maps.keeper import MapKeeper, save_map
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.offline.running.truth import compare, read_truth

CSV = "id,x,y,z,qx,qy,qz,qw\n007,0.5,-2.5,1.25,0.6,0,0,0.8\n3,4,2.5,1,,,,\n"
SAVED_AS = {
    "plain": CSV,
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', CSV),
    "unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Halle Süd,,,,,,,\n,,,,,,,\n" + CSV + ",,,,,,,\n").encode("cp1252"),
    "separator line": "sep=;\r" + CSV.replace(",", ";").replace("\n", "\r"),
    "no header": CSV.partition("\n")[2],
    "own titles": "Name,QW,Z (mm),Tag ID,x_cm,Y [m],qx,qy,qz\ndoor,0.8,1250,007,50,-2.5,0.6,0,0\n,,1000,3.0,400,2.5\n",
}
LAYOUT = {"translation": {"x": 15, "y": 0.25, "z": 1.5}, "rotation": {"quaternion": {"W": 0, "X": 0, "Y": 0, "Z": 1}}}
WPILIB = json.dumps({"tags": [{"ID": 4, "pose": LAYOUT}], "field": {"length": 16.5, "width": 8.2}}, indent=2)
FIDUCIALS = "100 1.0 2.0 2.5 180.0 0.0 90.0 0.0 10 101 102\n101 1.0 0.0 2.5 90 0 0 0.01 5\n"
LIMELIGHT = json.dumps(
    {"fiducials": [{"id": 4, "transform": [-1, 0, 0, 15, 0, -1, 0, 0.25, 0, 0, 1, 1.5, 0, 0, 0, 1]}]}
)
BUNDLE = """standalone_tags: [{id: 9, size: 0.1}]
tag_bundles:
  - name: dock
    layout:
      - {id: 0, size: 0.1}
      - {id: 1, size: 0.1, x: 0.5, z: -0.25, qx: 0.6, qw: 0.8}
"""
TAGSLAM = """bodies:
 - hall:
     is_static: true
     pose: {position: {x: 10, y: 0, z: 0}, rotation: {x: 0, y: 0, z: 1.5707963}}
     tags:
     - id: 3
       pose: {position: {x: 1, y: 2, z: 3}, rotation: {x: 0.3, y: -1.2, z: 0.5}}
     - {id: 4, size: 0.1}
 - rig:
     is_static: false
     tags:
     - {id: 5, pose: {center: {x: 0, y: 0, z: 0}, rotvec: {x: 0, y: 0, z: 0}}}
"""


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def axes(quaternion):
    return Rotation.from_quat(quaternion).as_matrix().T.round(6).tolist()


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(file, form):
    content = read_map(file(SAVED_AS[form]))
    assert (content.ids, content.pinned.tolist()) == (["007", 3], [True, True])
    np.testing.assert_allclose(content.positions, [[0.5, -2.5, 1.25], [4, 2.5, 1]])
    np.testing.assert_allclose(content.orientations, [[0.6, 0, 0, 0.8], [np.nan] * 4])


@pytest.mark.parametrize(
    ("title", "unit", "is_said"),
    [
        ("Tag survey, all lengths in mm", 0.001, True),
        ("# Units: inches", 0.0254, True),
        ("Hall 2 [in],,,", 0.0254, True),
        ("Positions in cm, tag size in mm", 0.01, True),
        ("units,ft,,", 0.3048, True),
        ("Measured in inches, then converted to metres", 1, True),
        ("The mm survey", 1, True),
        ("165 mm tags in hall 2 (in front)", 1, False),
        ("Tag size in mm", 1, False),
        ("All in metres", 1, False),
    ],
)
def test_a_title_may_give_the_unit(file, caplog, title, unit, is_said):
    content = read_map(file(f"{title}\nid,x,y,z (m)\n1,10,20,3\n"))
    np.testing.assert_allclose(content.positions, [[10 * unit, 20 * unit, 3]])
    assert ("line 1" in caplog.text) == is_said


@pytest.mark.parametrize("title", ["Rotation", "Z-Rotation", "yaw", "Facing (deg)", "rz", "size"])
def test_an_unused_angle_is_named(file, caplog, title):
    assert read_map(file(f"id,x,y,z,{title}\n1,2,3,4,90\n")).orientations is None
    assert (f"'{title}' looks like an angle" in caplog.text) == (title != "size")


def test_points_that_could_all_mark_thousands_are_pointed_out(file, caplog):
    read_map(file("id;x;y;z\n1;1.600;2.000;0.400\n"))
    assert not caplog.text
    read_map(file("id;x;y;z\n1;1.600;2.000;400\n"))
    assert "'1.600' on line 2 is read with a decimal point" in caplog.text


def test_a_tag_bundle_has_defaults(file):
    content = read_map(file(BUNDLE))
    assert (content.ids, content.positions.tolist()) == ([0, 1], [[0, 0, 0], [0.5, 0, -0.25]])
    np.testing.assert_allclose(content.orientations, [[0, 0, 0, 1], [0.6, 0, 0, 0.8]])


def test_tagslam_s_tags_are_placed_by_their_body(file, caplog):
    content = read_map(file(TAGSLAM))
    assert content.ids == [3] and "left out: 4, 5" in caplog.text
    np.testing.assert_allclose(content.positions, [[8, 1, 3]], atol=1e-6)
    turn = Rotation.from_euler("z", 90, degrees=True) * Rotation.from_rotvec([0.3, -1.2, 0.5])
    np.testing.assert_allclose(axes(content.orientations[0]), turn.as_matrix().T, atol=1e-5)


def test_aliases_may_repeat_but_not_multiply(file):
    levels = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 10}]\n" for k in range(9))
    chain = "a0: &a0 x\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(2000))
    for text, words in ((levels, "aliases expand"), (chain, "nested too deeply")):
        for read in (read_map, read_parameters):
            with pytest.raises(SlamError, match=rf"line \d+: .*{words}"):
                read(file(text + "landmarks: []"))


def test_a_table_that_is_all_one_line_or_all_words_is_refused_early(file):
    for text, words in (("1," * 10**5, "line 1 is longer"), ("a b\n" * 40_000 + "1 2 3 4\n", "near its start")):
        for read in (read_map, read_truth):
            with pytest.raises(SlamError, match=words):
                read(file(text, "file.csv"))


@pytest.mark.parametrize("text", [WPILIB, LIMELIGHT], ids=["wpilib", "limelight"])
def test_a_field_s_tag_gets_the_detector_s_axes(file, text):
    content = read_map(file(text))
    assert (content.ids, content.positions.tolist()) == ([4], [[15, 0.25, 1.5]])
    # It faces -x, so a robot that looks at it looks along +x, and has -y to its right.
    assert axes(content.orientations[0]) == [[0, -1, 0], [0, 0, 1], [-1, 0, 0]]


def test_fiducial_slam_s_angles_are_degrees(file):
    content = read_map(file(FIDUCIALS))
    assert (content.ids, content.positions.tolist()) == ([100, 101], [[1, 2, 2.5], [1, 0, 2.5]])
    assert axes(content.orientations[0]) == [[0, 1, 0], [1, 0, 0], [0, 0, -1]]  # on the ceiling
    assert axes(content.orientations[1]) == [[1, 0, 0], [0, 0, 1], [0, -1, 0]]


def test_the_documented_table_loads(file):
    example = re.search(r"```csv\n(.*?)```", (ROOT / "docs/maps.md").read_text("utf-8"), re.DOTALL)[1]
    assert axes(read_map(file(example)).orientations[0])[1:] == [[0, 0, 1], [0, -1, 0]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CSV.replace("-2.5", ""), "line 2: y is empty"),
        (CSV.replace("007", "3"), "line 3: the id 3 is given twice"),
        (CSV.replace("0.8", "8"), "line 2: the quaternion"),
        (CSV.replace("1.25", "nan"), "line 2: the position"),
        (CSV.replace("1.25", "1,25"), "line 2: it has 9 cells"),
        (CSV.replace("007", "Tür").encode("cp1252"), "line 2: the id is not UTF-8"),
        (CSV.replace("\n", "\n,mm,mm,mm\n", 1), "line 2: x must be a number"),
        (CSV.replace(",x,", ",x (px),"), "must be in one of"),
        (CSV + "Total,4.5,0,2.25\n", "line 4: 'Total'"),
        ("// from the field\n" + WPILIB, "not valid JSON"),
        ("id,x,y\n1,2,3\n", "no column z"),
        ("id,lat,lon,alt\n1,2,3,4\n", "nor a header"),
        ("id;x;y;z\n1;1.234;0,5;0\n", "different decimal marks"),
        ('id,x,y,z\n1,"1,234",5,0\n', "thousands"),
        (FIDUCIALS[:-8], "line 2: variance is empty"),
        (WPILIB[:-9], "not valid JSON"),
        (WPILIB.replace('"W"', '"w"'), "tag 1 in the list"),
        (LIMELIGHT.replace("0, 0, 1, 1.5", "0, 0, 0, 1.5"), "Limelight's id and transform"),
        (BUNDLE + "  - {name: other, layout: []}", "2 bundles.*convert it to a table"),
        (BUNDLE.partition("\n")[0], "no bundle"),
        (BUNDLE.replace("x: 0.5", "X: 0.5"), "tag 2 in the bundle"),
        (TAGSLAM.replace("is_static: true", "type: board"), "'hall' is a board.*convert it to a table"),
        (TAGSLAM.replace("true", "false"), "use the poses.yaml"),
        (TAGSLAM.replace("y: 2, ", ""), "body 'hall': expected"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "bytes",
)
def test_a_bad_survey_is_refused_by_name(file, content, words):
    with pytest.raises(SlamError, match=f"file.csv: .*{words}"):
        read_map(file(content, "file.csv"))


@pytest.mark.parametrize("text", [CSV, WPILIB, FIDUCIALS, LIMELIGHT, BUNDLE, TAGSLAM], ids=lambda text: text[:9])
def test_a_survey_is_never_written_over_and_its_map_is_saved_beside_it(file, tmp_path, text):
    keeper = MapKeeper(tmp_path / "late.yaml", print)
    path = file(text, "late.yaml")
    content = read_map(path)
    for attempt in (lambda: MapKeeper(path, print), lambda: save_map(path, content), lambda: keeper.save(content)):
        with pytest.raises(SlamError, match="is a survey"):
            attempt()
    assert path.read_text() == text
    MapKeeper(tmp_path / "map.yaml", print).save(content)
    saved = read_map(tmp_path / "map.yaml")
    assert (saved.ids, saved.pinned.all()) == (content.ids, True)
    np.testing.assert_allclose(saved.orientations, content.orientations, atol=1e-6)
    assert list(Slam({"map.load": path, "initial_pose": [0, 0, 0]}).landmarks()) == content.ids


@pytest.mark.parametrize("note", ["orientation: north", "orientation: [0, 0, 90]", "orientations: 2", "Orientation: 1"])
def test_a_note_called_orientation_stays_a_note(file, note, caplog):
    path = file(f"landmarks: [{{id: 1, position: [0, 0, 0], {note}}}]")
    content = read_map(path)
    assert content.orientations is None
    assert ("kept as a note" in caplog.text) == note.startswith("orientation:")
    content.orientations = np.array([[0.0, 0.0, 0.0, 1.0]])
    save_map(path, content)
    assert yaml.safe_load(note).items() <= yaml.safe_load(path.read_text())["landmarks"][0].items()
    assert read_map(path).notes[1] == content.notes[1]


def test_merge_keys_and_ids_saved_as_floats(file):
    content = read_map(
        file(
            "fixed: &a {pinned: true, sigma: 0.25}\nrough: &b {sigma: 2, sightings: 5}\nlandmarks:\n"
            "- {<<: [*a, *b], id: 1.0, position: [0, 0, 0]}\n- {sigma: 1, <<: *a, id: 1.5, position: [0, 0, 0]}\n"
        )
    )
    assert (content.ids, content.pinned.tolist()) == ([1, "1.5"], [True, True])
    assert (content.sigmas[:, 0].tolist(), content.sightings.tolist()) == ([0.25, 1], [5, 1])


def sections(**frames):
    return "".join(f"{node}:\n  ros__parameters:\n    base_frame: {frame}\n" for frame, node in frames.items())


@pytest.mark.parametrize(
    ("namespace", "frame"), [("r1", "one"), ("/r1/arm", "one"), ("r10", "all"), ("", "all"), ("fleet/a", "two")]
)
def test_wildcards_match_the_namespace(file, namespace, frame):
    path = file(sections(one="/r1/**", two="/fleet/*/ppf_slam", all="/**", other="/r1/amcl"))
    assert read_parameters(path, namespace) == {"base_frame": frame}
    with pytest.raises(SlamError, match="several robots"):
        read_parameters(path)


def test_a_section_named_after_the_executable_is_used(file):
    assert read_parameters(file(sections(own="ppf_slam_node", all="/**"))) == {"base_frame": "own"}


def test_an_empty_config_is_reported(file, caplog):
    assert read_parameters(file("")) == {}
    assert "is empty" in caplog.text


def test_keys_for_other_nodes_are_left_to_them_but_typos_are_not(file, caplog):
    shared = sections(base="/**") + "    robot_base_frame: a\n    base_frame_id: a\n"
    assert read_parameters(file(shared)) == {"base_frame": "base"}
    assert "robot_base_frame, base_frame_id" in caplog.text
    for typo in ("odom_farme", "Map_Frame", "funel.bound", "motion.flat", "planar", "use_simtime"):
        with pytest.raises(SlamError, match=f"unknown parameter '{typo}'"):
            read_parameters(file(f"{shared}    {typo}: 1\n"))
    with pytest.raises(SlamError, match="robot_base_frame"):
        read_parameters(file(shared.replace("/**", "ppf_slam")))


TIMES = np.arange(200) / 10
CIRCLE = np.c_[TIMES, np.sin(TIMES), np.cos(TIMES), np.zeros((200, 3)), np.sin(-TIMES / 2), np.cos(TIMES / 2)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t} {x} {y} 0 0 0 {qz} {qw}"),
        ("# the x and y of the robot, over time", "{t} {x} {y} 0 0 0 {qz} {qw}"),
        ("# timestamp qw qx qy qz tx ty tz", "{t} {qw} 0 0 {qz} {x} {y} 0"),
        ("t,x,y,yaw", "{t},{x},{y},-{t}"),
        ("Times in ms, angles in degrees\nt,x,y,yaw", "{t}e3,{x},{y},{degrees}"),
        ("sec,nanosec,x,y,yaw", "{sec},{tenths}00000000,{x},{y},-{t}"),
        ("time,header.stamp.secs,header.stamp.nsecs,x,y,yaw", "9{t},{sec},{tenths}00000000,{x},{y},-{t}"),
        ("tv_sec,tv_usec,x,y,yaw", "{sec},{tenths}00000,{x},{y},-{t}"),
        ("seconds,nanoseconds,x,y,yaw", "{t},{t}e9,{x},{y},-{t}"),
        ("Time (ms);Y;X;Yaw (deg)", "{t}e3;{y};{x};{degrees}"),
        ("#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], q_RS_w [], q_RS_z []", "{t}e9, {x}, {y}, {qw}, {qz}"),
    ],
)
def test_truth_columns_go_by_their_names(file, header, row):
    rows = [
        row.format(t=t, sec=int(t), tenths=round(10 * t) % 10, x=x, y=y, qz=qz, qw=qw, degrees=-np.degrees(t))
        for t, x, y, _, _, _, qz, qw in CIRCLE
    ]
    np.testing.assert_allclose(read_truth(file("\n".join([header, *rows]))), CIRCLE, atol=1e-9)


@pytest.mark.parametrize("lost", ["", "{} nan nan nan nan nan nan nan"])
def test_a_gap_in_the_truth_is_left_out(file, lost):
    rows = [lost.format(row[0]) if 5 < row[0] < 8 else " ".join(map(str, row)) for row in CIRCLE]
    comparison = compare(CIRCLE, read_truth(file("\n".join(rows))))
    assert comparison.rmse < 1e-6
    assert comparison.left_out == pytest.approx(3, abs=0.11)


@pytest.mark.parametrize("mark", [" ", ","])
@pytest.mark.parametrize("tail", ["20", "20 0.5 0.1 0 0 0 0.0\n", "20 0.5 0.1 0 0 0 0 -", "20 0.5\0\0\0"])
def test_a_cut_last_line_of_the_truth_is_left_out(file, caplog, mark, tail):
    text = "".join(" ".join(map(str, row)) + "\n" for row in CIRCLE) + tail
    np.testing.assert_allclose(read_truth(file(text.replace(" ", mark))), CIRCLE, atol=1e-9)
    assert "line 201, the last, is cut off" in caplog.text


def test_truth_columns_that_would_matter_are_not_dropped_in_silence(file, caplog):
    read_truth(file("t,ticks,x,y,heading\n" + "".join(f"{k // 5},{k % 5},{k},0,0\n" for k in range(20))))
    assert "only 4 different times" in caplog.text and "not used: ticks" in caplog.text
    assert "'heading' looks like an angle" in caplog.text


def test_bad_truth_is_refused_by_name(file):
    for text, words in (
        ("t,x,y,z\n,1,2,3\n1,2,3,4\n2,3,4,5\n", "line 2: t is empty"),
        ("0,1,2,3\n1,2,,4\n2,3,4,5\n", "line 2: y is empty"),
        ("0 1 2 3 0 0 0 1\n1 2  4 0 0 0 1\n2 3 4 5 0 0 0 1\n", "line 2: it has 7 cells"),
        ("1 0 0 0 0 1 0 0 0 0 1 0\n" * 3, "12 columns"),
    ):
        with pytest.raises(SlamError, match=words):
            read_truth(file(text))
    with (path := file("")).open("r+") as handle:
        handle.truncate(2**33)
    with pytest.raises(SlamError, match="limit of 256 MiB"):
        read_truth(path)
