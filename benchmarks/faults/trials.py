"""Seeded runs with random faults, and how each is judged."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.simulation.robot_errors import RobotErrors

from .kinds import KINDS, LIMIT, Dice
from .motion_faults import off_axle
from .outcome import Outcome, play
from .rooms import ROOM, Room, Route
from .run import Run
from .scene import Scene

UNEXPLAINED = "unexplained"
FAULTS_BY_SEED = (0, 1, 1, 2, 2)  # round and round
ROOMS = {
    "usual": ROOM,
    "small": Room(5.0, 3.0, (6, 5, 6, 4)),
    "sparse": Room(8.0, 4.0, (5, 4, 5, 4)),
    "long": Room(11.0, 3.0, (10, 5, 10, 5)),
}
ROUTES = {
    "laps": lambda route, a, b, c, home: route.visit([a, b, c, home] * 2),
    "rounded laps": lambda route, a, b, c, home: route.round([a, b, c, home] * 2),
    "eights": lambda route, a, b, c, home: route.visit([a, c, b, home] * 2),
    "rounded, both ways": lambda route, a, b, c, home: route.round([a, b, c, home]).round([c, b, a, home]),
}
ORDINARY_FOCAL, ORDINARY_K1, ORDINARY_LEVER = 0.004, 0.005, 0.01  # a share, 1 and m, at most
CORNERS_SHARE = 0.75  # of the runs; the rest have the statistical camera, unless a fault needs corners


class Verdict(NamedTuple):
    """The errors are `Run`'s, with no alignment. The findings are those that stand at the end.

    - Right: the end and the map are both within 0.15 m, or within the larger limit of one of the run's faults.
    - Named: each of its faults has a finding with one of its kind's causes. For a kind with no term, `unexplained`
      will do. A run with no fault is not counted.
    - Falsely blamed: some finding has a cause that is true of none of its faults, symptoms included. `unexplained`
      blames no part, and is false only in a run with no fault.
    - Wrong in silence: not right, and the findings do not account for that. They do if one is `unexplained`, if every
      fault is named, or if a fault is named that the data cannot mend. A false finding accounts for nothing.
    - Passed: not falsely blamed, and one of two things holds. Either it is right, or has a fault that the data cannot
      mend, and each fault is named that may not be left unsaid. Or it has a fault with no term, and `unexplained`.
    """

    seed: int
    kinds: tuple[str, ...]
    story: str
    end: float
    map: float
    findings: list[tuple[str, str]]
    right: bool
    named: bool
    falsely_blamed: bool
    wrong_in_silence: bool
    passed: bool


def kinds_of(seed: int) -> tuple[str, ...]:
    """The first goes round all kinds in turn, both alone and in pairs; the second is drawn."""
    names, (turn, place) = list(KINDS), divmod(seed, len(FAULTS_BY_SEED))
    if not (count := FAULTS_BY_SEED[place]):
        return ()
    first = names[(FAULTS_BY_SEED.count(count) * turn + place - FAULTS_BY_SEED.index(count)) % len(names)]
    others = [name for name in names if not set(KINDS[name].parts.split()) & set(KINDS[first].parts.split())]
    return (first, others[np.random.default_rng([seed, 0]).integers(len(others))])[:count]


def draw(seed: int, kinds: Sequence[str]) -> tuple[Run, str]:
    """A run, and a line that says what it is. The room, the route and the robot follow the seed alone."""
    rng = np.random.default_rng([seed, 1])
    room, way, rate = rng.choice(list(ROOMS)), rng.choice(list(ROUTES)), int(rng.choice([20, 20, 50]))
    route = ROUTES[way](Route(rate).wait(1.0), *ROOMS[room].corners)
    scene = Scene(seed, route, bool(rng.integers(2)), room=ROOMS[room], **asdict(RobotErrors.drawn(rng)))
    focal, k1, lever = rng.uniform(-1.0, 1.0, 3) * (ORDINARY_FOCAL, ORDINARY_K1, ORDINARY_LEVER)
    off_axle(scene, lever)
    if rng.random() < CORNERS_SHARE:
        scene.camera().change("focal", focal).change("k1", k1)
    faults = []
    for name in sorted(kinds, key=list(KINDS).index):
        options = KINDS[name].draw(Dice(scene, np.random.default_rng([seed, *name.encode()])))
        KINDS[name].fault(scene, **options)
        faults.append(f"{name}({', '.join(f'{key}={value}' for key, value in options.items())})")
    robot = f"{'gyro' if scene.has_gyro else 'no gyro'}, {rate} Hz{', corners' * bool(scene.cameras)}"
    return scene.run(), f"{' + '.join(faults) or 'no fault'}; {room} room, {way}, {robot}"


def judge(seed: int, names: Sequence[str], story: str, run: Run, outcome: Outcome) -> Verdict:
    kinds, said = [KINDS[name] for name in names], {cause for cause, _ in outcome.findings}
    errors = run.end_error(outcome.track), run.map_error(outcome.map)
    right = max(errors) <= max([LIMIT, *(kind.limit or LIMIT for kind in kinds)])
    true = {cause for kind in kinds for cause in (*kind.causes, UNEXPLAINED)}
    is_unexplained = UNEXPLAINED in said & true
    unnamed = [kind for kind in kinds if not (said & set(kind.causes) or is_unexplained and not kind.has_term)]
    named = bool(kinds) and not unnamed
    is_beyond_mending = any(kind.limit is None and kind not in unnamed for kind in kinds)
    is_met = (right or is_beyond_mending) and all(kind.may_be_unsaid for kind in unnamed)
    return Verdict(
        seed,
        tuple(names),
        story,
        *errors,
        outcome.findings,
        right,
        named,
        falsely_blamed=not said <= true,
        wrong_in_silence=not (right or is_unexplained or named or is_beyond_mending),
        passed=said <= true and (is_met or is_unexplained and not all(kind.has_term for kind in kinds)),
    )


def trial(seed: int, kinds: Sequence[str] | None = None) -> Verdict:
    kinds = kinds_of(seed) if kinds is None else kinds
    run, story = draw(seed, kinds)
    return judge(seed, kinds, story, run, play(run))
