"""The time of one of the refiner's solves, against the size of its graph."""

from collections.abc import Iterator, Sequence
from statistics import median
from time import process_time

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.refine.refiner import Refiner

from .. import feeds
from . import Row
from .trek import TOPICS, Trek

SIZES = (100, 1_000, 3_000, 10_000)  # keyframes
STRIDE, LONGEST_STRIDE = 50, 1_500  # steps of the trek before each timed solve, and before each of the others
ROUNDS = 5


def rows(sizes: Sequence[int] = SIZES) -> Iterator[Row]:
    pipeline, refiner, trek = Pipeline(Config({"motion.planar": True}), lambda level, line: None), Refiner(), Trek()

    def go_on(steps: int) -> float:
        for message in feeds.from_bytes(trek.messages(steps), TOPICS):
            pipeline.receive(*message)
        pipeline.estimator.expect_refinements(True)
        refiner.add(pipeline.estimator.take_batch())
        began = process_time()
        refined = refiner.solve()
        seconds = process_time() - began
        if not (refined and pipeline.estimator.adopt(refined)):
            raise RuntimeError(f"the solve after {trek.steps} steps was not adopted")
        return seconds

    go_on(STRIDE)
    for size in sizes:
        while (missing := size - len(refiner.graph.keyframes)) > 0:
            go_on(min(LONGEST_STRIDE, STRIDE + missing * trek.steps // len(refiner.graph.keyframes)))
        seconds, count = median(go_on(STRIDE) for _ in range(ROUNDS)), len(refiner.graph.keyframes)
        yield Row(
            f"One solve, {count:,} keyframes and {pipeline.estimator.landmark_count:,} landmarks",
            f"{seconds * 1e3:.0f} ms, or {seconds * 1e6 / count:.0f} µs for each keyframe",
        )
