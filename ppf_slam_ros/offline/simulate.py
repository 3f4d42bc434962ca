"""`ppf-slam simulate`: a scenario as a bag, with its ground truth beside it."""

from pathlib import Path

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.results import claim_folder, seconds
from ppf_slam_ros.offline.writer import BagWriter
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import Scenario

START = 1000 * SECOND


def simulate(scenario: Scenario, folder: Path, seed: int, overwrite: bool) -> None:
    claim_folder(folder, ("bag", "truth.tum", "landmarks.csv"), overwrite, [])
    types = sensors.topics(scenario)
    with BagWriter(folder / "bag") as bag:
        for topic, stamp, message in sensors.messages(scenario, START, seed):
            bag.write(f"/{topic.lstrip('/')}", types[topic], stamp, message)
    with (folder / "truth.tum").open("w") as file:
        for sample in sensors.samples(scenario, seed):
            numbers = (*sample.truth.position, *sample.truth.orientation)
            print(seconds(START + sample.time), *(f"{number:.7f}" for number in numbers), file=file)
    with (folder / "landmarks.csv").open("w") as file:
        print("id,x,y,z", file=file)
        for number, position in enumerate(scenario.landmarks, scenario.first_id):
            print(number, *(f"{value:.6f}" for value in position), sep=",", file=file)
