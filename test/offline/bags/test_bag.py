"""Every form of bag, whole and cut off."""

import re
import shutil
import sqlite3
import struct
import subprocess
import sys
import tempfile
import zlib
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path

import pytest
from support import RUNS, needs_shared

pytest.importorskip("rosbags")

import lz4.frame
from rosbags import rosbag1, rosbag2

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.salvage import MCAP_MAGIC, ZSTD_MAGIC, Scan, zstd
from ppf_slam_ros.offline.bags.storage import open_file

STARRY_NIGHT = RUNS / "starry_night/bag"
STRING = "std_msgs/msg/String"
HASH = "RIHS01_" + "0" * 64  # wrong for every type
TOPICS = {"/a": STRING, "/b": STRING}
BAR = "=" * 80


def sample(count, start=0, padding=0):
    return [("/b" if i % 3 else "/a", 1000 + i, f"<{i}{'.' * padding}>") for i in range(start, start + count)]


MESSAGES = sample(12)


def sized(data):
    data = data.encode() if isinstance(data, str) else data
    return struct.pack("<I", len(data)) + data


def cdr(text):
    return text if isinstance(text, bytes) else b"\0\1\0\0" + sized(text + "\0")


def write_ros2(folder, messages=MESSAGES, storage="MCAP", mode="NONE", extra=()):
    """A bag from rosbags' writer. `extra` adds (topic, type, definition). Returns its storage file."""
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        channels = [(topic, STRING, "string data") for topic in (*TOPICS, "/silent")] + list(extra)
        connections = {
            topic: writer.add_connection(topic, name, msgdef=definition, rihs01=HASH)
            for topic, name, definition in channels
        }
        for topic, time, text in messages:
            writer.write(connections[topic], time, cdr(text))
    return next(path for path in folder.iterdir() if path.name != "metadata.yaml")


def write_ros1(path, messages=MESSAGES, compression=None, chunk_size=400):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = chunk_size
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    with writer:
        connections = {
            topic: writer.add_connection(topic, STRING, msgdef="string data", md5sum="0") for topic in TOPICS
        }
        for topic, time, text in messages:
            writer.write(connections[topic], time, sized(text))
    return path


def open_humble(path, *pragmas):
    """A database as Humble's recorder makes it, with no definitions."""
    database = sqlite3.connect(path, isolation_level=None)
    for pragma in ("synchronous=OFF", *pragmas):
        database.execute(f"PRAGMA {pragma}")
    database.executescript(
        """CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT NOT NULL);
        CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT, serialization_format TEXT,
                            offered_qos_profiles TEXT);
        CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
        CREATE INDEX timestamp_idx ON messages (timestamp ASC);
        INSERT INTO schema VALUES (3, 'humble');"""
    )
    database.executemany("INSERT INTO topics VALUES (NULL, ?, ?, 'cdr', '- history: [')", TOPICS.items())
    return database


def insert(database, messages):
    rows = [(list(TOPICS).index(topic) + 1, time, cdr(text)) for topic, time, text in messages]
    database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", rows)


def write_humble(path, messages=MESSAGES):
    with closing(open_humble(path, "page_size=512", "journal_mode=MEMORY")) as database:
        insert(database, messages)
    return path


def record(kind, *parts):
    return struct.pack("<BQ", kind, sum(map(len, parts))) + b"".join(parts)


def mcap_bytes(messages=MESSAGES, compression=None, per_chunk=4, encoding="cdr"):
    """An MCAP file with no summary, and with no chunks if `compression` is None."""
    records = [record(3, b"\1\0", sized(STRING), sized("ros2msg"), sized("string data"))]
    for key, topic in enumerate(TOPICS):
        records.append(record(4, struct.pack("<HH", key, 1), sized(topic), sized(encoding), sized("")))
    for topic, time, text in messages:
        records.append(record(5, struct.pack("<HIQQ", list(TOPICS).index(topic), 0, time, time), cdr(text)))
    if compression is not None:
        records = [chunk(b"".join(records[i : i + per_chunk]), compression) for i in range(0, len(records), per_chunk)]
    ending = record(15, bytes(4)) + record(2, bytes(20)) + MCAP_MAGIC
    return MCAP_MAGIC + record(1, sized("ros2"), sized("")) + b"".join(records) + ending


def chunk(content, compression):
    packed = {"": bytes, "zstd": zstd.compress, "lz4": lz4.frame.compress}[compression](content)
    head = struct.pack("<QQQI", 0, 0, len(content), zlib.crc32(content))
    return record(6, head, sized(compression), struct.pack("<Q", len(packed)), packed)


def saved(path, data):
    path.write_bytes(data)
    return path


def read(path, topics=TOPICS):
    """The messages, as (topic, time, text), and the warnings."""
    warnings = []
    with Bag(path, warnings.append) as bag:
        messages = [(topic, time, message and message.data) for topic, time, message in bag.messages(topics)]
        assert warnings or bag.count(topics) == len(messages)
    return messages, warnings


def salvaged(path):
    """The messages of a damaged bag, which must warn once, or be refused if there are none."""
    try:
        messages, warnings = read(path)
    except SlamError as error:
        messages, warnings = [], [str(error)]
    assert len(warnings) == 1 and warnings[0].startswith(f"{path}: ") and "\n" not in warnings[0]
    return messages


def refusal(path, topics=TOPICS):
    with pytest.raises(SlamError) as caught:
        read(path, topics)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value).removeprefix(f"{path}: ")


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def split_bag(folder, storage="MCAP", count=12):
    folder.mkdir()
    names = []
    for index in range(count):
        part = write_ros2(folder.with_name(f"part{index}"), sample(3, 3 * index), storage)
        names.append(part.rename(folder / f"run_{index}{part.suffix}").name)
    (folder / "metadata.yaml").write_text(f"rosbag2_bagfile_information:\n  relative_file_paths: {names}\n")
    return [folder / name for name in names]


FORMS = [(storage, mode) for storage in ("MCAP", "SQLITE3") for mode in ("NONE", "FILE", "MESSAGE")]


@pytest.mark.parametrize(("storage", "mode"), [*FORMS, ("MCAP", "STORAGE")])
def test_ros2_bag_by_folder_metadata_or_file(tmp_path, storage, mode):
    file = write_ros2(tmp_path / "bag", storage=storage, mode=mode)
    before = snapshot(file.parent)
    for path in (file.parent, file.parent / "metadata.yaml", file):
        assert read(path) == (MESSAGES, [])
    assert snapshot(file.parent) == before


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
@pytest.mark.parametrize("name", ["run.bag", "run.bag.active"])
def test_ros1_bag(tmp_path, name, compression):
    assert read(write_ros1(tmp_path / name, compression=compression)) == (MESSAGES, [])


@pytest.mark.parametrize("compression", [None, "", "zstd", "lz4"])
def test_mcap_without_an_index_is_not_damaged(tmp_path, compression):
    assert read(saved(tmp_path / "run.mcap", mcap_bytes(compression=compression))) == (MESSAGES, [])


def test_a_whole_file_is_read_by_its_index(tmp_path):
    """The fallback on a scan would hide a change in rosbags."""
    with ExitStack() as stack:
        for path in (write_ros2(tmp_path / "bag"), write_ros1(tmp_path / "run.bag"), write_humble(tmp_path / "a.db3")):
            assert not isinstance(open_file(path, stack), Scan)


def test_humble_database_with_bad_qos_and_an_awkward_name(tmp_path):
    assert read(write_humble(tmp_path / "run #1? 100%.db3")) == (MESSAGES, [])


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_topics_and_counts(tmp_path, storage):
    with Bag(write_ros2(tmp_path / "bag", storage=storage), pytest.fail) as bag:
        assert bag.topics == TOPICS
        assert [bag.count(topics) for topics in (["/a"], ["/b", "/silent", "/absent"], TOPICS, [])] == [4, 8, 12, 0]
        assert [time for _, time, _ in bag.messages(["/a"])] == [1000, 1003, 1006, 1009]
        assert list(bag.messages([])) == list(bag.messages(["/absent"])) == []
        assert len(list(bag.messages(TOPICS))) == 12


@pytest.mark.parametrize("form", ["indexed", "unindexed", "database", "cut database"])
def test_time_order_with_ties_as_recorded(tmp_path, form):
    messages = [("/a", i * 7919 % 1500, str(i)) for i in range(3000)]
    if form == "indexed":
        path = write_ros2(tmp_path / "bag", messages)
    elif form == "unindexed":
        path = saved(tmp_path / "run.mcap", mcap_bytes(messages))
    else:
        path = write_humble(tmp_path / "run.db3", messages)
        if form == "cut database":
            saved(tmp_path / "run.db3-journal", b"hot")
    assert read(path)[0] == sorted(messages, key=lambda message: message[1])


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_split_bag(tmp_path, storage):
    split_bag(tmp_path / "bag", storage)
    assert read(tmp_path / "bag") == (sample(36), [])


def test_split_files_merge_by_time_then_in_natural_order(tmp_path):
    saved(tmp_path / "run_10.mcap", mcap_bytes([("/a", 1, "first"), ("/a", 5, "third")]))
    saved(tmp_path / "run_9.mcap", mcap_bytes([("/a", 5, "second"), ("/a", 6, "last")]))
    assert [text for _, _, text in salvaged(tmp_path)] == ["first", "second", "third", "last"]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts open files through /proc")
def test_split_files_are_opened_one_at_a_time(tmp_path):
    split_bag(tmp_path / "bag")
    before = len(list(Path("/proc/self/fd").iterdir()))
    with Bag(tmp_path / "bag", pytest.fail) as bag:
        assert max(len(list(Path("/proc/self/fd").iterdir())) for _ in bag.messages(TOPICS)) <= before + 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "missing"), (b"", "empty"), (bytes(4096), "empty"), (b"\x89MC", "cut off at its start")],
)
def test_last_split_file_lost(tmp_path, content, cause):
    last = split_bag(tmp_path / "bag", count=3)[-1]
    last.unlink() if content is None else last.write_bytes(content)
    line = f"{last.parent}: run_2.mcap is {cause}; using the 6 messages that can be read"
    assert read(last.parent) == (sample(6), [line])


def test_several_faults_give_one_warning(tmp_path):
    files = split_bag(tmp_path / "bag", count=3)
    (tmp_path / "bag/metadata.yaml").unlink()
    saved(files[1], files[1].read_bytes()[:-20])
    saved(files[2], b"")
    assert salvaged(tmp_path / "bag") == sample(6)


@pytest.mark.parametrize(("storage", "mode"), FORMS)
@pytest.mark.parametrize("content", [None, b"", bytes(100), b"rosbag2_bagfile_information:\n  vers", b"a: [\xff"])
def test_metadata_lost(tmp_path, storage, mode, content):
    metadata = write_ros2(tmp_path / "bag", storage=storage, mode=mode).with_name("metadata.yaml")
    metadata.unlink() if content is None else metadata.write_bytes(content)
    messages, (warning,) = read(metadata.parent)
    assert messages == MESSAGES and "metadata.yaml is missing or damaged" in warning


def test_stray_and_half_compressed_files_are_passed_over(tmp_path):
    file = write_ros2(tmp_path / "bag")
    saved(file.with_name("bag.mcap.zstd"), zstd.compress(file.read_bytes())[:30])
    saved(file.with_name("other.mcap"), mcap_bytes())
    saved(file.with_name("._bag.mcap"), b"resource fork")
    assert read(file.parent) == (MESSAGES, [])


def test_unpacked_files_are_removed(tmp_path, monkeypatch):
    file = write_ros2(tmp_path / "bag", mode="FILE")
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    assert read(file) == (MESSAGES, [])
    assert refusal(saved(tmp_path / "notes.zstd", zstd.compress(b"some notes"))).startswith("the file is not a bag")
    assert snapshot(tmp_path / "temporary") == {}


def test_bad_messages_come_as_none(tmp_path):
    bad = [b"", b"\0\1\0\0", b"\0\1\0\0\xff\xff\xff\xff", ZSTD_MAGIC + b"no", cdr("long") + bytes(9)]
    messages = [("/a", time, data) for time, data in enumerate([*bad, "good"])]
    assert [text for _, _, text in read(write_ros2(tmp_path / "bag", messages))[0]] == [None] * 5 + ["good"]


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        ("not a ] definition", "the bag's definition of odd/msg/Odd is damaged or incomplete"),
        ("odd/Absent[] parts", "the bag's definition of odd/msg/Odd is damaged or incomplete"),
        ("", "the bag has no definition of odd/msg/Odd, and none is built in"),
    ],
)
def test_bad_definition_matters_only_if_wanted(tmp_path, storage, definition, cause):
    file = write_ros2(
        tmp_path / "bag", [*MESSAGES, ("/odd", 1, "?")], storage, extra=[("/odd", "odd/msg/Odd", definition)]
    )
    assert read(file) == (MESSAGES, [])
    assert refusal(file, ["/odd"]).partition("; copy Odd.msg")[0] == f"cannot read /odd: {cause}"


def test_idl_definition(tmp_path):
    idl = f"{BAR}\nIDL: odd/msg/Odd\nmodule odd {{\n  module msg {{\n    struct Odd {{\n string data;\n}};\n}};\n}};\n"
    file = write_ros2(tmp_path / "bag", [("/odd", 1, "text")], extra=[("/odd", "odd/msg/Odd", idl)])
    assert read(file, ["/odd"]) == ([("/odd", 1, "text")], [])


def test_two_versions_of_a_nested_type(tmp_path):
    extra = [
        (f"/{name}", f"odd/msg/{name}", f"Part data\n{BAR}\nMSG: odd/Part\nstring {name.lower()}\n") for name in "XY"
    ]
    file = write_ros2(tmp_path / "bag", [("/X", 1, "old"), ("/Y", 2, "new")], extra=extra)
    (_, _, first), (_, _, second) = read(file, ["/X", "/Y"])[0]
    assert (first.x, second.y) == ("old", "new")


def test_second_type_on_a_topic_comes_as_none(tmp_path):
    path = write_humble(tmp_path / "run.db3", sample(2))
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("UPDATE topics SET name = '/a', type = 'odd/msg/Odd' WHERE name = '/b'")
    assert read(path) == ([("/a", 1000, "<0>"), ("/a", 1001, None)], [])


def test_refusals(tmp_path):
    assert refusal(tmp_path / "absent") == "no such file or directory"
    assert refusal(tmp_path) == "not a bag: the folder has no .mcap or .db3 file, and no JPEG or PNG pictures"
    assert refusal(saved(tmp_path / "empty.mcap", b"")) == "the file is empty"
    assert refusal(saved(tmp_path / "text.db3", b"hello")).startswith("the file is not a bag")
    assert refusal(tmp_path) == "the folder holds 2 recordings; name one file, such as empty.mcap"
    assert refusal(write_ros2(tmp_path / "quiet", []).parent) == "the bag has no messages"
    assert refusal(write_ros1(tmp_path / "quiet.bag", [])) == "the bag has no messages"
    json = saved(tmp_path / "json.mcap", mcap_bytes(encoding="json"))
    assert refusal(json) == "cannot read /a: it is encoded as 'json', not as CDR"
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE other(x)")
    assert refusal(tmp_path / "other.db") == "the file is not a bag: it is a database of something else"


def test_no_permission(tmp_path, monkeypatch):
    def denied(path, *_):
        raise PermissionError(13, "Permission denied", str(path))

    file = write_ros2(tmp_path / "bag")
    monkeypatch.setattr(Path, "open", denied)  # chmod would not stop root
    assert refusal(file) == "permission denied"


def test_large_stores_and_ros_are_not_loaded(tmp_path):
    script = (
        "import sys, pathlib; from ppf_slam_ros.offline.bags.bag import Bag;"
        "list(Bag(pathlib.Path(sys.argv[1]), print).messages(['/a'])); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script, write_ros2(tmp_path / "bag")], text=True)
    assert not re.search(r"rclpy|stores\.ros", modules)


def ends_of(data, messages, trailer):
    return [data.index(text.encode()) + len(text) + trailer for _, _, text in messages]


@pytest.mark.parametrize("form", ["unchunked", "chunked", "indexed", "ros1"])
@pytest.mark.parametrize("zeros", [0, 5000])
def test_plain_file_cut_at_any_byte(tmp_path, form, zeros):
    messages = sample(5)
    data = {
        "unchunked": lambda: mcap_bytes(messages),
        "chunked": lambda: mcap_bytes(messages, ""),
        "indexed": lambda: write_ros2(tmp_path / "bag", messages).read_bytes(),
        "ros1": lambda: write_ros1(tmp_path / "run.bag", messages).read_bytes(),
    }[form]()
    # A CDR string ends in a zero, which in a zeroed tail is known to be real only once something follows it.
    ends = ends_of(data, messages, 0 if form == "ros1" else 2 if zeros else 1)
    cuts = {*range(0, len(data) - 8, 13), *(end + step for end in ends for step in range(-12, 12))}
    for cut in sorted(cuts):
        expected = [message for message, end in zip(messages, ends, strict=True) if end <= cut]
        assert salvaged(saved(tmp_path / "cut", data[:cut] + bytes(zeros))) == expected, cut


@pytest.mark.parametrize("form", ["zstd chunks", "lz4 chunks", "BZ2", "LZ4", "zstd file"])
@pytest.mark.parametrize("zeros", [0, 5000])
def test_compressed_file_cut_anywhere(tmp_path, form, zeros):
    if form.endswith("chunks"):
        data = mcap_bytes(compression=form.split()[0])
    elif form == "zstd file":
        plain = mcap_bytes()
        frames = pairwise([0, 200, 400, 600, len(plain) - 20, len(plain)])
        data = b"".join(zstd.compress(plain[start:end]) for start, end in frames)
    else:
        data = write_ros1(tmp_path / "run.bag", compression=form, chunk_size=200).read_bytes()
    counts = []
    for cut in [*range(max(len(data) - 2000, 0), len(data) - 8, 17), len(data) - 8]:
        messages = salvaged(saved(tmp_path / "cut", data[:cut] + bytes(zeros)))
        assert messages == MESSAGES[: len(messages)], cut
        counts.append(len(messages))
    assert counts == sorted(counts) and counts[-1] == 12 and len(set(counts)) >= 4


@pytest.mark.parametrize(("compression", "block"), [("zstd", 2**17), ("lz4", 2**16)])
def test_partial_chunk_is_used_as_far_as_it_decodes(tmp_path, compression, block):
    messages = sample(300, padding=1000)
    data = mcap_bytes(messages, compression, per_chunk=1000)
    content = mcap_bytes(messages)[29:-50]
    whole_blocks = len(content) // block * block
    expected = [each for each, end in zip(messages, ends_of(content, messages, 1), strict=True) if end <= whole_blocks]
    assert len(expected) > 200
    assert salvaged(saved(tmp_path / "cut.mcap", data[:-70])) == expected


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_ros1_bag_left_active(tmp_path, compression):
    """The recorder leaves the index's position and the open chunk's length at zero."""
    data = bytearray(write_ros1(tmp_path / "run.bag", compression=compression, chunk_size=2**20).read_bytes())
    index = data.index(b"index_pos=") + 10
    data[index : index + 8] = bytes(8)
    length = 4 + data.index(b"op=\5") - 8 + struct.unpack_from("<I", data, data.index(b"op=\5") - 8)[0]
    del data[length + 4 + struct.unpack_from("<I", data, length)[0] :]
    data[length : length + 4] = bytes(4)
    assert salvaged(saved(tmp_path / "run.bag.active", data)) == MESSAGES


def test_damaged_chunk_in_an_indexed_file_loses_only_itself(tmp_path):
    messages = sample(6, padding=600_000)  # two to a chunk
    file = write_ros2(tmp_path / "bag", messages, mode="STORAGE")
    data = bytearray(file.read_bytes())
    second = [match.start() for match in re.finditer(re.escape(ZSTD_MAGIC), data)][1]
    data[second : second + 4] = b"oops"
    assert salvaged(saved(file, data)) == messages[:2] + messages[4:]


@pytest.mark.parametrize("zeroed", [False, True])
def test_database_cut_anywhere(tmp_path, zeroed):
    messages = sample(150, padding=20)
    data = write_humble(tmp_path / "run.db3", messages).read_bytes()
    # A row counts once its page is whole. Moving rows leaves stale copies, always in earlier pages.
    ends = [-(-data.rindex(text.encode()) // 512) * 512 for _, _, text in messages]
    for cut in range(0, len(data), 512 if zeroed else 128):
        expected = [message for message, end in zip(messages, ends, strict=True) if end <= cut]
        assert salvaged(saved(tmp_path / "cut.db3", data[:cut].ljust(zeroed * len(data), b"\0"))) == expected, cut


def test_database_with_long_rows_and_definitions_cut(tmp_path):
    messages = [("/odd", time, text) for _, time, text in sample(8, padding=10_000)]
    file = write_ros2(tmp_path / "bag", messages, "SQLITE3", extra=[("/odd", "odd/msg/Odd", "string data")])
    data = file.read_bytes()
    found, (_,) = read(saved(file, data[: data.index(b"<6...") // 4096 * 4096 + 4096]), ["/odd"])
    assert len(found) >= 5 and found == messages[: len(found)]


def test_database_with_a_write_ahead_log(tmp_path):
    (tmp_path / "crashed").mkdir()
    with closing(open_humble(tmp_path / "run.db3", "journal_mode=WAL")) as database:
        insert(database, sample(300))
        database.execute("PRAGMA wal_checkpoint(RESTART)")  # leaves stale frames after the new ones
        insert(database, sample(10, 300))
        for name in ("run.db3", "run.db3-wal", "run.db3-shm"):
            shutil.copy(tmp_path / name, tmp_path / "crashed")
    before = snapshot(tmp_path / "crashed")
    assert salvaged(tmp_path / "crashed") == sample(310)
    assert snapshot(tmp_path / "crashed") == before
    frame = 24 + 4096  # each insert logs a page of the table and one of its index
    saved(tmp_path / "crashed/run.db3-wal", before["run.db3-wal"][: 32 + 6 * frame + 100])
    assert salvaged(tmp_path / "crashed") == sample(303)


def test_database_with_a_hot_journal(tmp_path):
    (tmp_path / "crashed").mkdir()
    with closing(open_humble(tmp_path / "run.db3", "cache_size=1")) as database:
        insert(database, sample(100))
        database.execute("BEGIN")
        insert(database, sample(2000, 100))
        for name in ("run.db3", "run.db3-journal"):
            shutil.copy(tmp_path / name, tmp_path / "crashed")
    before = snapshot(tmp_path / "crashed")
    messages = salvaged(tmp_path / "crashed")
    assert len(messages) >= 100 and messages == sample(len(messages))
    assert snapshot(tmp_path / "crashed") == before


def test_database_with_a_damaged_row(tmp_path):
    path = write_humble(tmp_path / "run.db3")
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("UPDATE messages SET timestamp = 'noise' WHERE id = 3")
    assert salvaged(path) == MESSAGES[:2] + MESSAGES[3:]


def test_finished_logs_are_no_damage(tmp_path):
    saved(tmp_path / "run.db3-wal", b"")
    saved(tmp_path / "run.db3-journal", bytes(512))
    assert read(write_humble(tmp_path / "run.db3")) == (MESSAGES, [])


@needs_shared
def test_starry_night_whole_and_cut(tmp_path):
    def summary(path, warn):
        with Bag(path, warn) as bag:
            return [(topic, time, type(message).__name__) for topic, time, message in bag.messages(bag.topics)]

    whole, data = summary(STARRY_NIGHT, pytest.fail), (STARRY_NIGHT / "bag.mcap").read_bytes()
    assert len(whole) == 3589
    counts = []
    for cut in (len(data) // 4, len(data) // 2, len(data) - 1):
        for tail in (b"", bytes(len(data))):
            warnings = []
            part = summary(saved(tmp_path / "bag.mcap", data[:cut] + tail), warnings.append)
            assert part == whole[: len(part)] and len(warnings) == 1
            counts.append(len(part))
    assert counts == [721, 721, 2017, 2017, 3589, 3589]
