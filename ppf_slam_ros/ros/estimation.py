"""What a configured node has: the pipeline, its refiner, and the saving of their results."""

import time
from collections.abc import Callable

from rclpy.node import Node

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.ros.runtime import Entities, logger, steady_timer
from ppf_slam_ros.ros.saving import Saver
from ppf_slam_ros.ros.tf import frame_tree
from ppf_slam_ros.slam.refinement.background import POLL_PERIOD, BackgroundRefiner

REFINING_TIME = 4.0  # s that a save waits for the refiner; launch allows five before it sends SIGTERM
INPUT_PERIOD = 0.002  # s between looks at the inputs meanwhile, which is less than a gyro's period


class Estimation:
    def __init__(self, node: Node, config: Config, saves_calibration: bool) -> None:
        self._log, self._entities = logger(node), Entities(node)
        self.pipeline = Pipeline(config, self._log, frame_tree())
        self._saver = Saver(self.pipeline, saves_calibration)
        self.refiner: BackgroundRefiner | None = None
        if self.pipeline.estimator.recorder:
            self.refiner = BackgroundRefiner(self.pipeline.estimator, lambda line: self._log("warning", line))
            steady_timer(node, POLL_PERIOD, self.refiner.poll)
        if config["map.save_period"] and (config["map.save"] or config["calibration.file"]):
            steady_timer(node, config["map.save_period"], self._saver.save_in_background)

    def _save_map(self, is_refined: bool, is_final: bool) -> str:
        outcome = self._saver.save_map(is_complete=is_refined and is_final)
        return outcome if is_refined else f"{outcome}, as last refined: the refiner did not answer in time"

    def save(self, meanwhile: Callable[[], None]) -> str:
        """`meanwhile` is called often while the refiner works, so that poses can go on."""
        self._saver.check_can_save()
        has_news = self._saver.has_new_map or self._saver.may_have_unjoined
        is_refined = self._refine(self.refiner, meanwhile) if self.refiner and has_news else True
        self._saver.save_calibration()
        outcome = self._save_map(is_refined, is_final=False)
        self._saver.save_unjoined()
        return outcome

    def _refine(self, refiner: BackgroundRefiner, meanwhile: Callable[[], None]) -> bool:
        """A loop and not a coroutine, since the EventsExecutor cannot answer a service later."""
        is_done, deadline = refiner.ask(wait=False), time.monotonic() + REFINING_TIME
        while not is_done() and (began := time.monotonic()) < deadline:
            while time.monotonic() < began + POLL_PERIOD:
                meanwhile()
                time.sleep(INPUT_PERIOD)
            refiner.poll()
        return is_done()

    def save_if_changed(self, refining_time: float = REFINING_TIME) -> None:
        """For when no more data will be used, so that the wait holds nothing up."""
        has_news = self._saver.has_unsaved_map or self._saver.may_have_unjoined
        is_refined = self.refiner.finish(refining_time) if has_news and self.refiner else True
        self._saver.save_calibration()
        if self._saver.has_unsaved_map:
            self._log("info", self._save_map(is_refined, is_final=True))
        self._saver.save_unjoined()

    def reset(self) -> None:
        self._saver.start_afresh()
        self.pipeline.reset()
        if self.refiner:
            self.refiner.follow(self.pipeline.estimator)

    def close(self) -> None:
        self._entities.destroy()
        if self.refiner:
            self.refiner.close()
