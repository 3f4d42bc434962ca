"""The refiner's diagnosis, as findings."""

import math
from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.findings.finding import SYMPTOMS, Check, Claim, named
from ppf_slam_ros.findings.wording import describe
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.terms import FIRST_SENSOR, PER_SENSOR
from ppf_slam_ros.refine.diagnosis.faults import KINDS, Diagnosis, Fault, Found, Misfit, faults_of, is_reported

# Real noise over stated. Too much stated costs little, and a config for many robots has to err that way.
TOO_NOISY, TOO_QUIET = 2.2, 1.0 / 8.0
ALIKE = {"landmark_size": {"moving_landmark"}}  # a tag of another size that has been passed only once
_NOISE = {
    "range": ("the sightings' range", "sighting.range_noise and range_noise_growth"),
    "bearing": ("the sightings' bearing", "sighting.bearing_noise"),
    "sighting": ("the sightings' position", "sighting.range_noise and bearing_noise"),
    "angular": ("the odometry's turn rate", "motion.angular_noise and angular_slip"),
    "gyro": ("the gyro", "motion.gyro_noise and gyro_slip"),
    "linear": ("the odometry's speed", "motion.linear_noise and linear_slip"),
}


class Faults(Check):
    def claims(self) -> Iterator[Claim]:
        diagnosis = self.estimator.refinement.diagnosis
        if diagnosis is None:
            yield from self._named(
                {} if self.estimator.refinement.is_running else self._untested(), ", if nothing else is wrong"
            )
            return
        if diagnosis.outdated:
            said = named([self._describe(fault, values)[0] for fault, values in diagnosis.outdated.items()], "; ")
            text = f"the data contradicts the calibration file, by which {said}: that is learned anew"
            yield Claim("calibration_file", text, frozenset({"noise", "refused"}))
        if diagnosis.tilt:
            text = f"the robot tilts by {math.degrees(diagnosis.tilt):.0f}°, as on a ramp, but is taken to stay level"
            yield Claim("not_planar", f"{text}: set motion.planar to false, and give it an IMU", SYMPTOMS)
        yield from self._named(diagnosis.found)
        if diagnosis.imu_scale != 1.0:
            text = f"distances by the landmarks are {diagnosis.imu_scale:.2f} times those by the accelerometer"
            yield Claim("scale", f"{text}: check the tag size", SYMPTOMS | {"accelerometer"})
        if diagnosis.misfit:
            yield Claim("unexplained", self._unexplained(diagnosis.misfit), SYMPTOMS)

    def _untested(self) -> dict[Fault, Found]:
        """With no refiner there is only what the observer has learned, and is sure of."""
        values, sigmas, stated = self.estimator.terms
        least = stated + np.sign(values - stated) * np.maximum(np.abs(values - stated) - sigmas, 0.0)
        return {
            fault: Found(((NEVER, values[fault.entries]),))
            for fault in faults_of(FIRST_SENSOR + PER_SENSOR * len(self.estimator.sensors))
            if is_reported(fault, least[fault.entries], stated)
        }

    def _describe(self, fault: Fault, values: np.ndarray) -> tuple[str, str]:
        subject = (
            self.estimator.names[fault.subject] if fault.kind == "size" else self.estimator.sensors.get(fault.subject)
        )
        wrong, cure = describe(fault.kind, str(subject), values)
        if self.estimator.is_wheelless and not self.estimator.has_odometry:  # the IMU is then what it is held against
            wrong, cure = wrong.replace("odometry", "IMU"), cure + ", or the IMU's" * (fault.kind == "mount")
        return wrong, cure

    def _named(self, found: dict[Fault, Found], proviso: str = "") -> Iterator[Claim]:
        by_cause: dict[str, list[tuple[str, str]]] = {}
        stated = self.estimator.terms[2]
        for fault, each in found.items():
            if each.is_sure and is_reported(fault, each.values, stated) and not self._is_of_scale(fault, found):
                rivals = [self._describe(*rival) for rival in each.rivals]
                wrong, cure = (
                    "; or else ".join(parts) for parts in zip(self._describe(fault, each.values), *rivals, strict=True)
                )
                wrong += f", since {self._when(each.history[-1][0])}" * (len(each.history) > 1)
                wrong += " (the data cannot tell which)" * bool(rivals) + ", by the calibration file" * each.is_saved
                by_cause.setdefault(KINDS[fault.kind].cause, []).append((wrong, cure))
        explains = frozenset({"noise", "refused"}) if self.config["calibration.learn"] and not proviso else SYMPTOMS
        for cause, texts in by_cause.items():
            wrongs, cures = (list(dict.fromkeys(parts)) for parts in zip(*texts, strict=True))
            yield Claim(
                cause, f"{named(wrongs, '; ')}{proviso}: {'; '.join(cures)}", explains | ALIKE.get(cause, set())
            )

    def _is_of_scale(self, fault: Fault, found: dict[Fault, Found]) -> bool:
        """A map at the wrong scale has tf's lengths at the right one, which then seem off by the same share."""
        scale = found.get(Fault("speed"))
        if scale is None or fault.kind not in ("lever_arm", "shift"):
            return False
        seeming = abs(scale.values[0]) * self.estimator.longest_mount
        return bool(np.abs(found[fault].values).max() < seeming + KINDS[fault.kind].reported)

    def _when(self, stamp: float) -> str:
        return f"{max(0.0, stamp - self.estimator.first_stamp):.0f} s into the run"

    def _unexplained(self, misfit: Misfit) -> str:
        source = f"'{self.estimator.sensors[misfit.sensor]}'" if misfit.sensor >= 0 else "the odometry"
        when = f"from {max(0.0, misfit.start - self.estimator.first_stamp):.0f} to {self._when(misfit.end)}"
        growth = f", growing with {misfit.grows_with}" * bool(misfit.grows_with)
        return (
            f"the data does not fit, and no known fault explains it, so the covariance is widened. It shows most in "
            f"the {misfit.quantity} from {source}, {when}{growth}, at {misfit.sigmas:.1f} times the config's noise; "
            "the cause may lie elsewhere"
        )


class Noise(Check):
    def claims(self) -> Iterator[Claim]:
        diagnosis: Diagnosis | None = self.estimator.refinement.diagnosis
        if not (diagnosis and (ratios := diagnosis.noise)):
            return
        noisiest, quietest = max(ratios, key=ratios.__getitem__), min(ratios, key=ratios.__getitem__)
        if ratios[noisiest] >= TOO_NOISY:
            what, names = _NOISE[noisiest]
            text = f"{what} is at least {ratios[noisiest]:.1f} times noisier than the config says"
            yield Claim("noise", f"{text}: raise {names}, or run ppf-slam tune", SYMPTOMS)
        elif ratios[quietest] <= TOO_QUIET and not self.estimator.is_wheelless:  # else no other sensor is overweighed
            what, names = _NOISE[quietest]
            text = f"{what} is {1.0 / max(ratios[quietest], 1e-3):.0f} times less noisy than the config says"
            yield Claim("noise", f"{text}: lower {names}, or run ppf-slam tune")
