"""From detectors' messages to frames of sightings."""

from ppf_slam_ros.inputs.detectors.detections import Detections, Seen, grouped, joined
from ppf_slam_ros.inputs.detectors.reader import TYPES, DetectorReader

__all__ = ["TYPES", "Detections", "DetectorReader", "Seen", "grouped", "joined"]
