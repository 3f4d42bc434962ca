"""What a configured node has: the pipeline, its refiner, and the saving of their results."""

import time
from collections.abc import Callable

from rclpy.node import Node
from rclpy.task import Future

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.ros.runtime import Entities, logger, steady_timer
from ppf_slam_ros.ros.saving import Saver
from ppf_slam_ros.ros.tf import frame_tree
from ppf_slam_ros.slam.refinement.background import POLL_PERIOD, BackgroundRefiner

REFINING_TIME = 4.0  # s that a save waits for the refiner; launch allows five before it sends SIGTERM


class Estimation:
    def __init__(self, node: Node, config: Config, saves_calibration: bool) -> None:
        self._node, self._log, self._entities = node, logger(node), Entities(node)
        self.pipeline = Pipeline(config, self._log, frame_tree())
        self._saver = Saver(self.pipeline, saves_calibration)
        self._waiting: list[tuple[Callable[[], bool], float, Future]] = []  # saves, each with its deadline
        self.refiner: BackgroundRefiner | None = None
        if self.pipeline.estimator.recorder:
            self.refiner = BackgroundRefiner(self.pipeline.estimator, lambda line: self._log("warning", line))
            steady_timer(node, POLL_PERIOD, self._poll_refiner)
        if config["map.save_period"] and (config["map.save"] or config["calibration.file"]):
            steady_timer(node, config["map.save_period"], self._saver.save_in_background)

    def _poll_refiner(self) -> None:
        assert self.refiner
        self.refiner.poll()
        for waiting in [item for item in self._waiting if item[0]() or time.monotonic() >= item[1]]:
            self._waiting.remove(waiting)
            waiting[2].set_result(waiting[0]())

    def _save_map(self, is_refined: bool, is_final: bool) -> str:
        outcome = self._saver.save_map(is_complete=is_refined and is_final)
        return outcome if is_refined else f"{outcome}, as last refined: the refiner did not answer in time"

    async def save(self) -> str:
        """A coroutine, so that poses go on while the refiner works."""
        self._saver.check_can_save()
        is_refined = True
        if self.refiner and self._saver.has_new_map:
            answered = Future(executor=self._node.executor)
            self._waiting.append((self.refiner.ask(wait=False), time.monotonic() + REFINING_TIME, answered))
            is_refined = await answered
        self._saver.save_calibration()
        return self._save_map(is_refined, is_final=False)

    def save_if_changed(self, refining_time: float = REFINING_TIME) -> None:
        """For when no more data will be used, so that the wait holds nothing up."""
        has_news = self._saver.has_unsaved_map
        is_refined = self.refiner.finish(refining_time) if has_news and self.refiner else True
        self._saver.save_calibration()
        if has_news:
            self._log("info", self._save_map(is_refined, is_final=True))

    def reset(self) -> None:
        self._saver.start_afresh()
        self.pipeline.reset()
        if self.refiner:
            self.refiner.follow(self.pipeline.estimator)

    def close(self) -> None:
        self._entities.destroy()
        while self._waiting:
            self._waiting.pop()[2].set_result(False)
        if self.refiner:
            self.refiner.close()
