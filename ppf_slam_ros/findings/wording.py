"""One sentence for each fault of the model: its size, and the thing to change."""

import math

import numpy as np

from ppf_slam_ros.observer.quaternion import exp
from ppf_slam_ros.pose import Pose


def describe(kind: str, subject: str, values: np.ndarray) -> tuple[str, str]:
    """What is wrong, and its cure. `subject` is the sensor or the landmark, and `values` are the fault's terms."""
    value, factor = float(values[0]), 1.0 + float(values[0])
    match kind:
        case "speed" | "range":
            return _scale(factor if kind == "speed" else 1.0 / factor)
        case "sideways":
            return (
                f"the odometry reports {1.0 / factor:.2f} times the true sideways travel",
                "correct its kinematics, or set calibration.sideways_factor",
            )
        case "turn":
            cure = (
                "check its sign, and that the sensor is not upside down on tf"
                if factor < 0.0
                else "correct the wheel separation, or set calibration.turn_factor"
            )
            return f"the odometry reports {1.0 / factor:.2f} times the true turn", cure
        case "veer":
            return (
                f"the robot veers by {math.degrees(value):+.1f}° a metre, unknown to the odometry",
                "check that the wheels are of one size",
            )
        case "gyro":
            return f"the gyro reads {1.0 / factor:.2f} times the true turn", "check its range and units in its driver"
        case "lever_arm":
            where = f"{abs(value):.2f} m {'ahead of' if value > 0.0 else 'behind'}"
            return (
                f"the sensors are {where} where tf puts them against the wheels' axle",
                "put the odometry's frame on the axle and measure the sensors from there, or set calibration.lever_arm",
            )
        case "lag":
            return (
                f"the odometry's twist is {_timing(value)} against the other sensors",
                "turn off its smoothing, and check its stamps",
            )
        case "mount":
            return _mount(subject, values)
        case "shift":
            where = f"{value:+.2f} m to the left of where tf says, and {values[1]:+.2f} m above"
            return f"'{subject}' is {where}", "correct its transform"
        case "delay":
            return (
                f"the stamps from '{subject}' are {_timing(value)} against the odometry's",
                "stamp each image at its exposure and synchronise the clocks, or set calibration.delays",
            )
        case "focal":
            off = f"{abs(1.0 / factor - 1.0):.0%} too {'long' if value < 0.0 else 'short'}"
            return (
                f"the focal length in camera_info is {off} for '{subject}'",
                "calibrate the camera at the resolution in use",
            )
        case "distortion":
            off = f"ranges 30° off its axis read {1.0 / (1.0 + values[1] / 3.0) - 1.0:+.0%} against its centre"
            return (
                f"the image of '{subject}' is distorted (k₁ = {value:+.2f}), and {off}",
                "give the detector the rectified image, or calibrate the camera",
            )
        case "sweep":
            return (
                f"'{subject}' takes {1000 * abs(value):.0f} ms for a turn of its scan, which is not deskewed",
                "deskew the scan before the detector",
            )
        case _:
            return (
                f"the range is off against the other landmarks' for {subject} ({1.0 / factor - 1.0:+.0%})",
                "give the detector each tag's true size",
            )


def _timing(seconds: float) -> str:
    return f"{1000 * abs(seconds):.0f} ms {'late' if seconds > 0.0 else 'early'}"


def _scale(ratio: float) -> tuple[str, str]:
    """`ratio` is the way that the landmarks show, over the odometry's."""
    if ratio < 0.0:
        return "the landmarks show the robot going the other way than its odometry says", "check the sign of the speed"
    longer, shorter = ("the landmarks", "the odometry") if ratio > 1.0 else ("the odometry", "the landmarks")
    share = max(ratio, 1.0 / ratio) - 1.0
    cure = "check the tag size and the wheel radius; if both are right, check fy against fx in any camera_info"
    return f"distances are {share:.0%} longer by {longer} than by {shorter}", cure


def _mount(sensor: str, turn: np.ndarray) -> tuple[str, str]:
    angle = math.degrees(math.hypot(*turn))
    if angle > 45.0:
        cure = "correct its transform, and check that detections name the camera's optical frame (z forward, y down)"
        return f"'{sensor}' is turned {angle:.0f}° from what tf says", cure
    roll, pitch, yaw = map(math.degrees, Pose(orientation=exp(tuple(turn))).euler)
    angles = f"roll {roll:+.1f}°, pitch {pitch:+.1f}°, yaw {yaw:+.1f}° on the base's axes"
    return f"'{sensor}' is turned {angle:.1f}° from what tf says ({angles})", "correct its transform"
