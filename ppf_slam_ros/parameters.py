"""Every parameter, once: its default, unit, range and meaning."""

from dataclasses import dataclass
from typing import Any

from ppf_slam_ros.limits import MAX_COORDINATE
from ppf_slam_ros.textfile import to_bool, to_number


@dataclass(frozen=True)
class Parameter:
    name: str
    default: Any
    description: str
    kind: str  # bool, text, texts, integer, number, numbers, axes (one number or x, y, z) or pose
    unit: str = ""
    low: float = 0.0
    high: float = 0.0
    choices: tuple[str, ...] = ()
    live: bool = False  # may change while the node runs

    @property
    def accepted(self) -> str:
        """The values it takes, in words."""
        span = f"from {self.low:g} to {self.high:g}"
        return "auto, or " * (self.default == "auto" and self.kind in ("number", "axes")) + (
            " or ".join(self.choices)
            or {
                "bool": "true or false",
                "text": "text",
                "texts": "text or a list of texts",
                "integer": f"a whole number {span}",
                "number": f"a number {span}",
                "numbers": f"a list of numbers {span}",
                "axes": f"a number or [x, y, z], {span}",
                "pose": "auto, [x, y, yaw] or [x, y, z, roll, pitch, yaw]",
            }[self.kind]
        )

    def parse(self, value: Any) -> Any:
        """The value in its one stored form. Raises ValueError or TypeError if it is not accepted."""
        listed = not isinstance(value, str | dict) and hasattr(value, "__len__")
        items = list(value) if listed else [value]
        if self.kind == "bool":
            return to_bool(value)
        if self.kind == "text":
            return self._text(value)
        if self.kind == "texts":
            return [text for text in map(self._text, items) if text]
        if self.default == "auto" and isinstance(value, str) and value == "auto":
            return "auto"
        if self.kind == "numbers":  # ROS has no empty list, so [""] stands for one
            return [self._number(item) for item in items if not (isinstance(item, str) and item == "")]
        numbers = [self._number(item) for item in items]
        if self.kind == "pose" and len(numbers) in (3, 6):
            return numbers if len(numbers) == 6 else [*numbers[:2], 0.0, 0.0, 0.0, numbers[2]]
        if self.kind == "axes" and len(numbers) in (1, 3):
            return numbers * (3 // len(numbers))
        if self.kind == "number" and not listed:
            return numbers[0]
        if self.kind == "integer" and not listed and numbers[0].is_integer():
            return int(numbers[0])
        raise ValueError(value)

    def _text(self, value: Any) -> str:
        text = str(value.__fspath__() if hasattr(value, "__fspath__") else value).strip()
        if isinstance(value, list | tuple | dict | bool) or value is None or self.choices and text not in self.choices:
            raise ValueError(value)
        if self.name.endswith("_frame"):
            text = text.lstrip("/")
            if not text:
                raise ValueError(value)
        return text

    def _number(self, value: Any) -> float:
        number = to_number(value)
        if not self.low <= number <= self.high:
            raise ValueError(value)
        return number


def _choice(name: str, choices: str, description: str) -> Parameter:
    return Parameter(name, choices.split()[0], description, "text", choices=tuple(choices.split()))


def _number(name: str, default: float, unit: str, low: float, high: float, description: str) -> Parameter:
    return Parameter(name, default, description, "number", unit, low, high)


def _live(name: str, default: float, unit: str, low: float, high: float, description: str) -> Parameter:
    return Parameter(name, default, description, "number", unit, low, high, live=True)


def _axes(name: str, default: float | str, unit: str, description: str, live: bool = True) -> Parameter:
    return Parameter(
        name, default if default == "auto" else [default] * 3, description, "axes", unit, 0.0, 10.0, live=live
    )


def _known(name: str, unit: str, low: float, high: float, description: str) -> Parameter:
    return Parameter(f"calibration.{name}", "auto", description, "number", unit, low, high)


def _each_sensor(name: str, unit: str, most: float, description: str) -> Parameter:
    return Parameter(f"calibration.{name}", [], description, "numbers", unit, -most, most)


# fmt: off
PARAMETERS: dict[str, Parameter] = {parameter.name: parameter for parameter in (
    Parameter("map_frame", "map", "The frame of the map and of every output.", "text"),
    Parameter("base_frame", "base_link", "The robot's frame, whose pose is estimated.", "text"),
    Parameter("odom_frame", "odom", "The frame in which odometry on tf is read.", "text"),
    Parameter("publish_tf", True, "Publish the transform from the map frame.", "bool"),
    _number("transform_tolerance", 0.3, "s", 0.0, 10.0, "How far ahead map → odom is dated, so that no lookup waits."),
    Parameter("publish_odom_tf", False, "Also put the odom topic's pose on tf, if its driver does not.", "bool"),
    Parameter("use_lifecycle_manager", False, "Be a lifecycle node, and wait to be configured and activated.", "bool"),
    Parameter("initial_pose", "auto", "Where the robot starts. auto is the origin, or, in a loaded map, "
              "wherever the landmarks say.", "pose", "m, rad", -MAX_COORDINATE, MAX_COORDINATE),

    Parameter("map.load", "", "A map file to start from.", "text"),
    Parameter("map.save", "", "The file to which the node saves the map.", "text"),
    _number("map.save_period", 30.0, "s", 0.0, 86400.0, "Time between saves. 0 saves only on request and at shutdown."),
    Parameter("map.localize", False, "Localise in the loaded map without changing it.", "bool"),

    _choice("motion.angular_source", "auto imu odom twist tf none",
            "Where the angular rate comes from. auto takes the IMU while it publishes, else the linear source."),
    _choice("motion.linear_source", "auto odom twist tf imu none",
            "Where the velocity comes from. auto takes the first of odom, twist, tf and imu that publishes."),
    _choice("motion.odometry_from", "auto twist pose",
            "Which part of the odom topic is used. auto takes the twist until the poses contradict it."),
    Parameter("motion.planar", False, "A ground robot: height, roll and pitch stay as they start.", "bool"),
    _number("motion.timeout", 1.0, "s", 0.01, 60.0, "How long a twist holds when no other follows."),
    _axes("motion.angular_noise", 0.01, "rad/s/√Hz", "Noise density of the odometry's angular rate."),
    _axes("motion.linear_noise", 0.02, "m/s/√Hz", "Noise density of the velocity."),
    _axes("motion.angular_slip", 0.2, "1/√Hz", "Further angular noise, in proportion to the angular rate."),
    _axes("motion.linear_slip", 0.05, "1/√Hz", "Further linear noise, in proportion to the velocity."),
    _axes("motion.angular_bias", 0.01, "rad/s", "σ of the angular rate's bias at the start.", live=False),
    _axes("motion.linear_bias", 0.01, "m/s", "σ of the velocity's bias at the start.", live=False),
    _axes("motion.angular_bias_drift", 2e-5, "rad/s/√s", "Random walk of the angular rate's bias."),
    _axes("motion.linear_bias_drift", 5e-5, "m/s/√s", "Random walk of the velocity's bias."),
    _axes("motion.gyro_noise", "auto", "rad/s/√Hz", "The gyro's. auto is motion.angular_noise if changed, else 0.002."),
    _axes("motion.gyro_slip", "auto", "1/√Hz", "The gyro's. auto is motion.angular_slip if changed, else 0.02."),
    _axes("motion.gyro_bias", "auto", "rad/s", "The gyro's. auto is motion.angular_bias.", live=False),
    _live("motion.accelerometer_noise", 0.02, "m/s²/√Hz", 1e-5, 10.0, "The accelerometer's, with the vibration."),
    _number("motion.accelerometer_bias", 0.2, "m/s²", 0.0, 10.0, "σ of its bias at the start."),
    _live("motion.angular_acceleration", 1.0, "rad/s²/√Hz", 1e-3, 100.0, "How the turn rate wanders with no gyro."),
    _live("motion.linear_acceleration", 1.0, "m/s²/√Hz", 1e-3, 100.0, "How the velocity wanders with no odometry."),
    Parameter("motion.use_covariance", True, "Take the noise from a message that gives one.", "bool", live=True),

    Parameter("sighting.topics", ["landmarks"], "The detection topics.", "texts"),
    Parameter("sighting.tag_frames", ["tag*:*", "[0-9]*h[0-9]*:*"],
              "Frames on tf that are tags, as shell patterns.", "texts"),
    Parameter("sighting.ignore", [], "Ids to leave out, as shell patterns. A number means any family's.", "texts"),
    Parameter("sighting.fields", [], "Which field of a detector's message is what, where its layout leaves that open.",
              "texts"),
    Parameter("sighting.tag_size", "auto", "The side of a tag's black square, for detectors that give only corners.",
              "number", "m", 0.001, 100.0),
    Parameter("sighting.id_prefix", "", "Taken off the front of each id, so that `tag36h11:1` can meet a map's `1`.",
              "text"),
    Parameter("sighting.use_ids", True, "false matches all sightings by position, whatever their ids.", "bool"),
    _live("sighting.range_noise", 0.05, "m", 1e-4, 100.0, "a, in σ = a + b·r² along the line of sight."),
    _live("sighting.range_noise_growth", 0.01, "1/m", 0.0, 1.0, "b, in σ = a + b·r² along the line of sight."),
    _live("sighting.bearing_noise", 0.02, "rad", 1e-5, 1.0, "c, in σ = c·r across the line of sight."),
    _live("sighting.max_range", 1000.0, "m", 0.01, 1e4, "Sightings from farther away are refused."),
    Parameter("sighting.use_covariance", True, "Take the noise from a message that gives one.", "bool", live=True),

    Parameter("calibration.learn", True, "Learn the calibration while driving. Known values apply either way.", "bool"),
    _choice("calibration.scale_from", "sightings odometry", "Whose metres are right, where the two differ."),
    Parameter("calibration.file", "", "Known values to start from, if it exists. The node also saves to it.", "text"),
    _known("speed_factor", "", 0.2, 5.0, "True speed over the odometry's. auto is not known."),
    _known("turn_factor", "", 0.2, 5.0, "True turn rate over the odometry's."),
    _known("turn_per_metre", "rad/m", -1.0, 1.0, "Turn to the left that the odometry misses."),
    _known("gyro_factor", "", 0.2, 5.0, "True turn rate over the gyro's."),
    _known("range_factor", "", 0.2, 5.0, "True range over a sighting's."),
    _known("lever_arm", "m", -10.0, 10.0, "How far the base frame is ahead of the point that the wheels track."),
    _known("sideways_factor", "", 0.2, 5.0, "A further factor on the odometry's sideways speed."),
    _known("odometry_lag", "s", -5.0, 5.0, "How far the odometry's twist trails the motion."),
    Parameter("calibration.sensors", [], "The frames of the sensors to which the following lists refer.", "texts"),
    _each_sensor("mounts", "rad", 3.2, "For each, the roll, pitch and yaw by which it is turned beyond what tf says."),
    _each_sensor("delays", "s", 5.0, "For each, how much later than the exposure its stamps are."),
    _each_sensor("tf_mounts", "rad", 3.2, "For each, its roll, pitch and yaw on tf. A change voids its mount."),
    _each_sensor("shifts", "m", 10.0, "For each, the x, y and z by which it is elsewhere than tf says."),
    _each_sensor("lenses", "", 10.0, "For each, its focal factor, distortion and range distortion."),
    _each_sensor("lens_axes", "", 1.0, "For each, 1 if its lens looks along its frame's x, and 0 if along z."),
    _each_sensor("sweeps", "s", 5.0, "For each, the time that a turn of its scan takes, and its step straight ahead."),

    Parameter("refinement.enabled", True, "Close loops and straighten the map, beside the observer.", "bool"),
    Parameter("reference.source", "", "Another localiser, whose frame the map takes: `tf` for its map → odom, or a "
              "topic of PoseWithCovarianceStamped or Odometry.", "text"),

    _live("funnel.bound", 0.1, "m", 1e-3, 1e3, "The steady bound on each axis of a sighting's error."),
    _live("funnel.sigmas", 3.0, "σ", 0.0, 10.0, "The steady bound is at least this many σ of the sighting's noise."),
    _live("funnel.rate", 1.0, "1/s", 1e-3, 100.0, "How fast a funnel narrows: the paper's ℓ."),
    _live("funnel.reopen_after", 2.0, "s", 0.01, 1e6, "The absence after which a landmark's funnel opens again."),

    _live("gate.sigmas", 6.0, "σ", 1.0, 1e3, "The Mahalanobis distance beyond which a sighting is refused."),
    _live("gate.relearn_after", 3.0, "s", 0.0, 1e6,
          "How long a landmark must be seen elsewhere, while others fit, to count as moved."),

    _number("association.radius", 3.0, "m", 0.05, 100.0, "How far from an unlabelled sighting its landmark is sought."),
    _live("association.sigmas", 4.0, "σ", 1.0, 100.0, "The Mahalanobis distance within which the two can match."),
    Parameter("association.confirm_after", 4, "Unlabelled sightings needed to make a new landmark. Left at 4, it "
              "falls to 3 or 2 if false detections are rare.", "integer",
              "", 1, 1000),

    _choice("observer.gains", "scheduled paper", "Gains that follow the sensors' noise, or the paper's constants."),
    _number("observer.step", 0.005, "s", 1e-4, 1.0, "The integration step."),
    _number("observer.history", 1.0, "s", 0.0, 30.0, "How late a message may be and still count at its own stamp."),

    _number("paper.k_p", 3.0, "", 1e-6, 1e6, "The landmark gain k_p."),
    _number("paper.k_w", 3.0, "", 1e-6, 1e6, "The pose gain k_w."),
    _number("paper.gamma", 10.0, "", 0.0, 1e6, "The bias gain Γ."),
    _number("paper.alpha", 0.05, "", 1e-6, 1e6, "The weight α."),
    _number("paper.xi_infinity", 0.1, "", 1e-3, 1e3, "ξ∞. The steady bound is δ·ξ∞, or funnel.bound if larger."),
    _number("paper.opening_gain", 1.2, "", 1.0, 1e3, "g, in ξ⁰ = δ = g·abs(e(0)) + m."),
    _number("paper.opening_margin", 1.8, "", 1.0, 1e3, "m, in ξ⁰ = δ = g·abs(e(0)) + m."),

    _number("output.pose_rate", 0.0, "Hz", 0.0, 1e4, "The most poses to publish a second. 0 is one for each message."),
    _number("output.marker_rate", 2.0, "Hz", 0.01, 100.0, "How often markers, map and path are published."),
)}
# fmt: on
