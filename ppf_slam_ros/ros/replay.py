"""Playing a bag into this node: `ros2 bag play` as a child process, started once both ends are connected."""

import argparse
import shlex
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from rclpy.node import Node

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.health import problem
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.ros.estimation import Estimation
from ppf_slam_ros.ros.interfaces import Interfaces
from ppf_slam_ros.ros.recorded_tf import RecordedTf
from ppf_slam_ros.ros.runtime import SpinUntil, logger

PLAYER = "/rosbag2_player"
RECORDED = "~/recorded"  # the namespace of the bag's topics that would be mistaken for this run's
ANSWER_TIME = 2.0  # s after which a request to the player counts as lost to discovery, and is made again
EXIT_TIME = 5.0  # s that an interrupted player gets to end by itself
LAST_REFINING_TIME = 60.0  # s that the last save waits for the refiner, which a fast replay may have left behind
SKIM_RATE = "100000"  # times real time, for reading a bag's static transforms
ACKNOWLEDGE = ("--wait-for-all-acked", "2000")  # ms; without it, the player's last messages may end with it


class Request(NamedTuple):
    bag: str
    options: list[str]  # for the player
    keep_alive: bool


def requested_replay(arguments: Sequence[str]) -> Request | None:
    """From the node's command line, as replay.launch.py writes it."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--bag")
    parser.add_argument("--play-options", default="")
    parser.add_argument("--keep-alive", action="store_true")
    given = parser.parse_known_args(arguments)[0]
    if given.bag is None:
        return None
    bag = Path(given.bag).expanduser()
    if not given.bag or not bag.exists():
        raise SlamError(f"there is no bag at '{bag.absolute() if given.bag else ''}'")
    try:
        return Request(str(bag.absolute()), shlex.split(given.play_options), given.keep_alive)
    except ValueError as error:
        raise SlamError(f"play_options cannot be read: {error}") from None


def _player_options(options: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Those that this module must know of, and the rest."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-m", "--remap", nargs="+", action="extend", default=[])
    parser.add_argument("-p", "--start-paused", action="store_true")
    parser.add_argument("-s", "--storage")
    parser.add_argument("--start-offset", type=float, default=0.0)
    try:
        return parser.parse_known_args(options)
    except argparse.ArgumentError as error:
        raise SlamError(f"play_options: {error}") from None


class Replay:
    def __init__(
        self, node: Node, estimation: Estimation, interfaces: Interfaces, spin_until: SpinUntil, stop: Stop
    ) -> None:
        self._node, self._estimation, self._interfaces = node, estimation, interfaces
        self._spin_until, self._stop, self._log = spin_until, stop, logger(node)
        RecordedTf(node, estimation.pipeline.config, interfaces.inputs, RECORDED)

    def run(self, request: Request) -> None:
        """Returns once the bag has ended and the map is saved, or at a signal."""
        known, others = _player_options(request.options)
        remapping = self._remapping(known.remap)
        common = [request.bag, *(["--storage", known.storage] if known.storage else []), *ACKNOWLEDGE, "--remap"]
        common += [f"{source}:={target}" for source, target in remapping.items()]
        if known.start_offset > 0:  # the player skips all before that, and static transforms come first
            static = self._node.resolve_topic_name(f"{RECORDED}/tf_static")
            sources = [source for source, target in remapping.items() if target == static]
            self._play([*common, "--rate", SKIM_RATE, "--topics", *sources])
            others += ["--start-offset", str(known.start_offset)]
        clock = [] if any(option.startswith("--clock") for option in others) else ["--clock"]
        self._play([*common, *clock, *others], resumes=not known.start_paused)
        if not self._stop.requested:
            self._finish()

    def _remapping(self, rules: list[str]) -> dict[str, str]:
        """The user's rules, then those that set the bag's tf and an earlier run's outputs aside."""
        resolve = self._node.resolve_topic_name
        aside = {resolve(f"~/{topic}"): topic for topic in TOPICS}
        aside |= {resolve(f"/{topic}"): topic for topic in ("tf", "tf_static", "diagnostics", "rosout")}
        ours = {source: resolve(f"{RECORDED}/{topic}") for source, topic in aside.items()}
        theirs = {}
        for rule in rules:
            source, separator, target = rule.partition(":=")
            if not (source and separator and target):
                raise SlamError(f"play_options: '{rule}' after --remap is not of the form FROM:=TO")
            theirs[f"/{source.lstrip('/')}"] = ours.get(f"/{target.lstrip('/')}", target)
        return ours | theirs

    def _play(self, arguments: list[str], resumes: bool = True) -> None:
        if self._stop.requested:
            return
        try:
            player = subprocess.Popen(["ros2", "bag", "play", *arguments, "--start-paused"], stdin=subprocess.DEVNULL)
        except OSError as error:
            raise SlamError(f"cannot start 'ros2 bag play': {error.strerror}") from None
        try:
            # The player makes its services after its publishers, so an answer shows that this node knows them all.
            self._call(player, "is_paused")
            self._interfaces.inputs.follow_types()
            self._spin_until(lambda: self._interfaces.inputs.is_subscribed)
            # Likewise, an answer to a newer client shows that the player knows all of this node's subscriptions.
            if self._call(player, "is_paused") and not resumes:
                self._log("info", f"the player is paused; call {PLAYER}/resume to start")
            elif resumes:
                self._call(player, "resume")
            self._spin_until(lambda: self._has_ended(player))
        finally:
            player.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                player.wait(EXIT_TIME)
            player.kill()
        if player.wait() and not self._stop.requested:
            raise SlamError(f"'ros2 bag play' ended with status {player.returncode}; its message is above")

    def _has_ended(self, player: subprocess.Popen[bytes]) -> bool:
        return self._stop.requested or player.poll() is not None

    def _call(self, player: subprocess.Popen[bytes], service: str) -> bool:
        """False if the player has ended first."""
        while not self._has_ended(player):
            if self._try_call(player, f"{PLAYER}/{service}"):
                return True
        return False

    def _try_call(self, player: subprocess.Popen[bytes], service: str) -> bool:
        node, deadline = self._node, time.monotonic() + ANSWER_TIME

        def is_over() -> bool:
            return time.monotonic() > deadline or self._has_ended(player)

        self._spin_until(lambda: service in dict(node.get_service_names_and_types()) or is_over())
        if not (types := dict(node.get_service_names_and_types()).get(service)):
            return False
        package, _, name = types[0].split("/")
        kind = getattr(import_module(f"{package}.srv"), name)
        client = node.create_client(kind, service)
        try:
            self._spin_until(lambda: client.service_is_ready() or is_over())
            answer = client.call_async(kind.Request())
            self._spin_until(lambda: answer.done() or is_over())
            return answer.done()
        finally:
            node.destroy_client(client)

    def _finish(self) -> None:
        pipeline = self._estimation.pipeline
        self._interfaces.inputs.drain()
        pipeline.finish()
        self._log("info", "the bag has ended")
        if pipeline.sightings == pipeline.notices.refused.total():
            cause = problem(pipeline, self._interfaces.inputs.topics, pipeline.received)
            cause = cause or ("all were refused" if pipeline.sightings else pipeline.notices.last_drop or "it has none")
            raise SlamError(f"no sighting in the bag was used: {cause}")
        self._estimation.save_if_changed(LAST_REFINING_TIME)
