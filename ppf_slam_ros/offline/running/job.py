"""What `ppf-slam run` or `tune` is asked to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ppf_slam_ros.config import Config


@dataclass
class Job:
    bag: Path  # or a video, or a folder of pictures
    out: Path
    config: Config
    topics: Mapping[str, Sequence[str]]  # given by flags
    truth: Path | None
    write_bag: bool
    overwrite: bool
    namespace: str = ""
    config_file: Path | None = None
    camera_file: Path | None = None
    tag_family: str | None = None
    picture_rate: float | None = None  # Hz

    @property
    def inputs(self) -> list[Path]:
        files = (self.config["map.load"], self.config["calibration.file"], self.config_file, self.camera_file)
        return [Path(path).expanduser() for path in (self.bag, self.truth, *files) if path]
