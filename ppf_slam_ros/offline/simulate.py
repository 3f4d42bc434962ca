"""`ppf-slam simulate`: a scenario as a bag, with its ground truth beside it."""

import dataclasses
from pathlib import Path

import yaml

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.bags.writer import BagWriter
from ppf_slam_ros.offline.running.results import seconds
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.buildings import Building, tag_name
from ppf_slam_ros.simulation.flight import Flight
from ppf_slam_ros.simulation.scenarios import AnyScenario, Scenario

START = 1000 * SECOND  # not zero, which means "no stamp"


def simulate(scenario: AnyScenario, folder: Path, seed: int) -> None:
    types = sensors.topics(scenario)
    with BagWriter(folder / "bag") as bag:
        for topic, arrival, message in sensors.messages(scenario, START, seed):
            bag.write(f"/{topic.lstrip('/')}", types[topic], arrival, message)
    seen: set[int] = set()
    with (folder / "truth.tum").open("w") as file:
        for sample in sensors.samples(scenario, seed):
            numbers = (*sample.truth.position, *sample.truth.orientation)
            print(seconds(START + sample.time), *(f"{number:.7f}" for number in numbers), file=file)
            if sample.tags:
                seen.update(sample.tags.true_ids.tolist())
    if isinstance(scenario, Building | Flight):
        # No map can hold a tag that a run cut short never came to.
        plan, header = scenario.plan, "id,x,y,z,qx,qy,qz,qw"
        rows = {tag_name(k): (*plan.positions[k], *plan.orientations[k]) for k in sorted(seen)}
    else:
        header = "id,x,y,z"
        rows = {str(number): position for number, position in enumerate(scenario.landmarks, scenario.first_id)}
    with (folder / "landmarks.csv").open("w") as file:
        print(header, file=file)
        for name, values in rows.items():
            print(name, *(f"{value:.6f}" for value in values), sep=",", file=file)
    if not isinstance(scenario, Scenario):
        (folder / "errors.yaml").write_text(yaml.safe_dump(dataclasses.asdict(scenario.errors)))
