"""How well sightings with no ids are associated, on the simulator's cone track."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppf_slam_ros import Config, Slam
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.circuit import Circuit
from ppf_slam_ros.simulation.scenarios import Scenario, ideal_cones


@dataclass
class Association:
    slam: Slam
    correct: float  # share of true sightings given to the one landmark that stands for their cone
    wrong: float  # share given to any other landmark; the rest went unused
    false_used: float  # share of false detections that entered the estimate
    landmarks: int
    true_landmarks: int


def associate(scenario: Scenario | Circuit, seed: int, changes: Mapping[str, Any] | None = None) -> Association:
    slam = Slam({**Config.load(scenario.config), **(changes or {})})
    mount = (*scenario.mount.position, *scenario.mount.orientation)
    given: dict[int, Counter] = defaultdict(Counter)
    for sample in sensors.samples(scenario, seed):
        slam.add_twist(sample.time * 1e-9, sample.twist[:3], sample.twist[3:])
        if sample.ids is not None:
            frame = slam.add_sightings(sample.time * 1e-9, None, sample.points, mount=mount)
            for cone, name, used in zip(sample.ids.tolist(), frame.ids, frame.used, strict=True):
                given[cone][name if used else None] += 1
    false = given.pop(sensors.FALSE, Counter())
    total = sum(counts.total() for counts in given.values())
    unused = sum(counts.pop(None, 0) for counts in given.values())
    best: dict[Any, int] = {}
    for counts in given.values():
        for name, count in counts.most_common(1):
            best[name] = max(best.get(name, 0), count)
    correct = sum(best.values())
    false_used = (false.total() - false[None]) / max(1, false.total())
    wrong = (total - unused - correct) / total
    return Association(slam, correct / total, wrong, false_used, len(slam.landmarks()), len(given))


def main() -> None:
    print("| seed | correct | wrong | false detections used | landmarks | cones |\n|---|---|---|---|---|---|")
    for seed in range(10):
        a = associate(ideal_cones(), seed)
        print(f"| {seed} | {a.correct:.1%} | {a.wrong:.2%} | {a.false_used:.1%} | {a.landmarks} | {a.true_landmarks} |")


if __name__ == "__main__":
    main()
