"""A job's input as messages for the pipeline: a bag, a video or a folder, with any pictures turned into tags."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.motion import IMU
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.storage import holds_pictures
from ppf_slam_ros.offline.bags.topics import IMAGE, IMAGE_TYPES, candidates, choose_topics, resolve, unread_tf
from ppf_slam_ros.offline.running.job import Job
from ppf_slam_ros.pose import Pose

if TYPE_CHECKING:
    from ppf_slam_ros.offline.images.search import Frame, TagSearch
    from ppf_slam_ros.offline.images.sources import Picture

_LOOKING_AHEAD = Pose(orientation=(-0.5, 0.5, -0.5, 0.5))  # an optical frame on a base with x forward and z up


class Recording:
    """`types` has every topic's type, and `topics` the names that are read for each role. It can be played again."""

    def __init__(self, job: Job, log: Log, on_damage: Callable[[str], None]) -> None:
        self._job, self._log, self._bag = job, log, None
        self._search: TagSearch | None = None
        self._frames: list[Frame] = []
        self._searched_until = -math.inf  # where Ctrl-C stopped the search for tags
        with ExitStack() as stack:
            if holds_pictures(job.bag):
                self._open_files()
            else:
                self._bag = stack.enter_context(Bag(job.bag, on_damage))
                self._open_bag(self._bag)
            self._stack = stack.pop_all()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def estimated_cameras(self) -> dict[str, Any]:
        return self._search.estimated if self._search else {}

    def _open_bag(self, bag: Bag) -> None:
        job = self._job
        self.types, self.topics = bag.topics, choose_topics(bag.topics, job.config, job.topics, job.namespace)
        if not self.topics["imu"] and IMU in self.types.values():
            others = candidates(self.types, ["imu"], job.namespace)
            self._log("info", f"the bag has no {resolve('imu', job.namespace)}, so no IMU is used; {others}")
        if hint := unread_tf(self.types, job.namespace):
            self._log("info", f"the bag has a robot's own tf, which is not read; candidates: {hint}")
        if job.picture_rate:
            raise SlamError("--fps is for a video or a folder of pictures; a bag has its own stamps")
        if names := [name for name in self.topics["landmarks"] if self.types[name] in IMAGE_TYPES]:
            self._start_search()

            from ppf_slam_ros.offline.images.sources import bag_pictures

            if job.camera_file and len(names) > 1:
                raise SlamError(f"--camera-info is one camera's calibration, and {len(names)} are to be read")
            self._pictures: Iterable[Picture] = bag_pictures(bag, names, job.camera_file, self._log)
            self._picture_count = bag.count(names)
        elif job.camera_file or job.tag_family:
            raise SlamError(
                "--camera-info and --tag-family are for finding tags in pictures, and none are read; "
                f"give --tag-size, and name their topic; {candidates(self.types, ['landmarks'], job.namespace)}"
            )

    def _open_files(self) -> None:
        job = self._job
        if job.topics:
            raise SlamError(f"--{next(iter(job.topics))} names a bag's topic, and {job.bag} has only pictures")
        if not roles.reads_corners(job.config):
            raise SlamError(f"{job.bag} has pictures; give --tag-size, the side of a tag's black square in metres")
        self._start_search()

        from ppf_slam_ros.offline.images.sources import PictureFiles

        self._pictures = files = PictureFiles(job.bag, job.picture_rate, job.camera_file, self._log)
        self.types, self._picture_count = {files.topic: IMAGE}, files.count
        self.topics = {role: [files.topic] if role == "landmarks" else [] for role in roles.TYPES}

    def _start_search(self) -> None:
        from ppf_slam_ros.offline.images.search import TagSearch  # OpenCV, which is an extra

        job = self._job
        self._search = TagSearch(job.tag_family or "tag36h11", job.config["sighting.tag_size"], self._log)

    def play(self, pipeline: Pipeline, stop: Stop, polls: Sequence[Callable[[int], None]]) -> None:
        """Feed the pipeline, and call each of `polls` with its time after every message."""
        if self._search and not self._frames:
            self._frames = self._search.frames(self._pictures, self._picture_count, stop)
            if stop.requested and self._frames:
                self._searched_until = self._frames[-1][1]
        role_of = {topic: role for role, names in self.topics.items() for topic in names}
        if set(role_of.values()) <= {"landmarks", "camera_info"}:  # a camera alone, with no tf to say how it is held
            base, frames = pipeline.config["base_frame"], {getattr(tags, "frame", "") for _, _, tags in self._frames}
            if len(cameras := frames - {"", base}) == 1:
                pipeline.frames.add(base, cameras.pop(), None, _LOOKING_AHEAD)
        messages, count = self._messages([topic for topic in role_of if self.types[topic] not in IMAGE_TYPES])
        with tqdm(messages, total=count, unit=" messages", leave=False, disable=None) as progress:
            for topic, arrival, message in progress:
                if stop.requested and arrival > self._searched_until:
                    break
                if message is None:
                    pipeline.notices.drop("unreadable", topic, f"it is no valid {self.types[topic]}")
                elif isinstance(message, BadMessage):
                    pipeline.notices.drop(message.cause, topic, str(message))
                else:
                    pipeline.receive(role_of[topic], topic, self.types[topic], message, arrival)
                now = pipeline.clock.now or 0
                for poll in polls:
                    poll(now)
        pipeline.finish()

    def _messages(self, topics: list[str]) -> tuple[Iterator[tuple[str, int, Any]], int]:
        if self._bag is None:
            return iter(self._frames), len(self._frames)
        messages = self._bag.messages(set(topics), quickly=True)
        merged = heapq.merge(messages, self._frames, key=itemgetter(1)) if self._frames else messages
        return merged, self._bag.count(topics) + len(self._frames)
