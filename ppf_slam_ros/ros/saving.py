"""What the node saves, and when: the map and the calibration."""

import threading
from pathlib import Path

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.maps.keeper import MapKeeper
from ppf_slam_ros.maps.unjoined import UnjoinedKeeper
from ppf_slam_ros.slam.calibration.file import calibration_text, read_calibration
from ppf_slam_ros.textfile import write_atomically


class Saver:
    def __init__(self, pipeline: Pipeline, saves_calibration: bool) -> None:
        config, self._pipeline = pipeline.config, pipeline
        self._keeper = MapKeeper(Path(config["map.save"]).expanduser(), self._warn) if config["map.save"] else None
        self._unjoined = UnjoinedKeeper(self._keeper.path, self._warn) if self._keeper else None
        learns = config["calibration.file"] and config["calibration.learn"] and config["observer.gains"] != "paper"
        self._calibration = Path(config["calibration.file"]).expanduser() if learns else None
        if self._keeper and self._calibration and self._calibration.resolve() == self._keeper.path.resolve():
            raise SlamError(f"map.save and calibration.file are both {self._calibration}; give each a file of its own")
        if not saves_calibration:
            self._calibration = None
        self._writer: threading.Thread | None = None
        self._saved_at = (0, 0)  # the counts of sightings and refinements at the last automatic save
        self._complete_at = -1  # the count of sightings at the last save in which all of them were refined

    def _warn(self, line: str) -> None:
        self._pipeline.notices.warn("cannot save", line, line)

    @property
    def _has_used_sightings(self) -> bool:
        return self._pipeline.sightings > self._pipeline.notices.refused.total()

    @property
    def has_new_map(self) -> bool:
        """Automatic saves skip a map that cannot have changed."""
        mapping = not self._pipeline.config["map.localize"] and self._pipeline.estimator.landmark_count > 0
        return self._keeper is not None and self._has_used_sightings and mapping

    @property
    def has_unsaved_map(self) -> bool:
        return self.has_new_map and self._complete_at != self._pipeline.sightings

    @property
    def may_have_unjoined(self) -> bool:
        """Whether the refiner may be mapping a drive whose place in the map is not known."""
        mapping = not self._pipeline.config["map.localize"] and self._pipeline.sightings > 0
        return self._keeper is not None and mapping and not self._pipeline.estimator.located

    def save_unjoined(self) -> None:
        for line in (
            self._unjoined.save(self._pipeline.estimator.refinement.unjoined.to_maps()) if self._unjoined else ()
        ):
            self._pipeline.notices.log("warning", line)

    def save_in_background(self) -> None:
        estimator = self._pipeline.estimator
        counts = (self._pipeline.sightings, estimator.refinement.count + estimator.refinement.unjoined.updates)
        if counts != self._saved_at:
            self._saved_at = counts
            if self._keeper and self.has_new_map:
                self._keeper.save_in_background(self._pipeline.estimator.to_map())
            if not (self._writer and self._writer.is_alive()):
                self._start_saving_calibration()
            try:
                if self._unjoined:
                    self._unjoined.save_in_background(self._pipeline.estimator.refinement.unjoined.to_maps())
            except SlamError as error:
                self._warn(str(error))

    def check_can_save(self) -> MapKeeper:
        if self._keeper is None:
            raise SlamError("there is no file to save to: set the parameter map.save")
        return self._keeper

    def save_map(self, is_complete: bool) -> str:
        keeper, content = self.check_can_save(), self._pipeline.estimator.to_map()
        keeper.save(content)
        self._complete_at = self._pipeline.sightings if is_complete else -1
        return f"saved {len(content.ids)} landmarks to {keeper.path.absolute()}"

    def save_calibration(self) -> None:
        """A failure is only a warning: the next run can learn it again."""
        self._wait()
        self._start_saving_calibration()
        self._wait()

    def _wait(self) -> None:
        if self._writer:
            self._writer.join()

    def start_afresh(self) -> None:
        if self._keeper and self._unjoined:
            self._keeper.start_afresh()
            self._unjoined.start_afresh()

    def _start_saving_calibration(self) -> None:
        if self._calibration and self._has_used_sightings and (known := self._pipeline.estimator.known_calibration()):
            text = list(calibration_text(known, self._pipeline.config))
            self._writer = threading.Thread(target=self._write_calibration, args=(self._calibration, text))
            self._writer.start()

    def _write_calibration(self, path: Path, text: list[str]) -> None:
        try:
            if path.exists():
                read_calibration(path)  # anything else that has been put there stays
            write_atomically(path, text)
        except SlamError as error:
            self._warn(f"the calibration is not saved: {error}")
