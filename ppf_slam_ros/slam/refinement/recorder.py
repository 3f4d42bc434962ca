"""Gathers the observer's inputs for the refiner, once late data is unlikely to change them."""

from typing import Any

import numpy as np

from ppf_slam_ros.limits import MAX_BACKLOG_BYTES, MAX_LANDMARKS, MAX_SIGHTINGS
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import MEASUREMENT, NEVER, NEW, SENSOR, TICK
from ppf_slam_ros.refine.diagnosis.faults import Diagnosis
from ppf_slam_ros.refine.exchange import REFERENCE, Batch, Births, Prior, Retraction
from ppf_slam_ros.slam.association.statistics import Unlabelled
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.store import reserve

TICK_SPACING, LEAST_TICK_SPACING = 0.045, 1e-5  # s between recorded states; and after a frame with no odometry
SIGHTING_SPACING = 0.075  # s; a faster camera repeats its errors more than it adds
LEAST_NOISE_SCALE, RIGHT_NOISE_SCALE = 0.2, 2.0  # on a variance; right figures get up to the second
RESTART_SIGMA = 0.1  # m; a map that stands in for lost data is trusted no better than this


class Recorder:
    """The refiner's clock is the stamp plus an offset, which changes when stamps start again."""

    def __init__(self, belief: Belief, frame_event: Any) -> None:
        self._belief, self._frame_event = belief, frame_event
        self.until = NEVER  # every event up to this stamp has been recorded
        self._ticked = NEVER
        self.offset: float | None = None
        self._clock = self._restarted = 0.0
        self._ticks, self._measurements, self._timed = bytearray(), bytearray(), 0
        self._noted_at = reserve(MAX_LANDMARKS, float)
        self._frame = reserve(MAX_SIGHTINGS, MEASUREMENT)
        self._frame_bytes = self._frame.view(np.uint8).data
        self._retractions: list[Retraction] = []
        self._references = bytearray()
        self._births, self._framed_at = Births([], 0.0, 0.0, 0), dict[int, float]()
        self._prior: Prior | None = belief.store.as_prior()

    def record(self, entries: list[Any], after: bytes | bytearray) -> None:
        """`entries` are the timeline's next ones, and `after` is the state that follows the last."""
        self.time_of(entries[0][0])
        self._record_retractions()
        stamp, spacing, is_wheelless = self.until, TICK_SPACING, self._belief.lacks_odometry
        for entry in entries:
            if entry[0] > stamp > NEVER and stamp - self._ticked >= spacing:
                self._tick(stamp, entry[3][0])
                spacing = TICK_SPACING
            stamp = entry[0]
            if entry[1] is self._frame_event and self._record_frame(entry) and is_wheelless:
                spacing = LEAST_TICK_SPACING  # the way between two ticks is then too unsure to place a frame on
        self._tick(stamp, after)
        self.until = stamp
        if len(self._ticks) + len(self._measurements) > MAX_BACKLOG_BYTES:
            self.start_afresh()

    def record_references(self, references: np.ndarray) -> None:
        """Rows of REFERENCE, of one stamp."""
        references["time"] = self.time_of(float(references["time"][0]))
        self._references += references.tobytes()

    def _record_retractions(self) -> None:
        while self._belief.unrecorded_retractions:
            start, end, slot = self._belief.unrecorded_retractions.popleft()
            self._retractions.append(Retraction(self.time_of(start), self.time_of(end), slot))

    def _tick(self, stamp: float, state: bytes | bytearray) -> None:
        self._ticks += state[: TICK.itemsize]
        self._ticked = stamp

    def record_late(self, entry: Any) -> None:
        """An event that came after its time was recorded. Sightings can still be used."""
        if entry[1] is self._frame_event:
            self._record_frame(entry)

    def _record_frame(self, entry: Any) -> bool:
        """False if nothing of it is kept."""
        stamp, _, (names, points, covariances, mount, orientations), _, (rows, _, meets_older) = entry
        time, settings, spacing = self.time_of(stamp), self._belief.all_settings, SIGHTING_SPACING
        if isinstance(names, Unlabelled):
            rows = self._in_hindsight(names, rows, meets_older)
        if isinstance(names, Unlabelled) or self._belief.lacks_odometry:
            # These are kept whole or not at all: what was seen together is not one landmark, and alone gives the pose.
            sensor, spacing = int(mount[SENSOR]), 0.0
            if 0.0 < abs(time - self._framed_at.get(sensor, NEVER)) < SIGHTING_SPACING:
                return False
            self._framed_at[sensor] = time
        frame = points, covariances, mount, orientations, rows
        count = kernels.note_measurements(settings, time, *frame, self._noted_at, spacing, self._frame)
        if isinstance(names, Unlabelled):
            self._frame["noise"][:count] *= self.noise_scale
        self._measurements += self._frame_bytes[: count * MEASUREMENT.itemsize]
        return count > 0

    @property
    def noise_scale(self) -> float:
        """Where sightings with no ids prove sharper than stated, the odometry must not be left to bend the map."""
        return min(max(self._belief.match_context.noise_scale, LEAST_NOISE_SCALE), 1.0)

    def in_stamps(self, diagnosis: Diagnosis) -> Diagnosis:
        offset, misfit = self.offset or 0.0, diagnosis.misfit
        return diagnosis._replace(
            found={
                fault: each._replace(history=tuple((start - offset, values) for start, values in each.history))
                for fault, each in diagnosis.found.items()
            },
            misfit=misfit and misfit._replace(start=misfit.start - offset, end=misfit.end - offset),
            noise=self._against_config(diagnosis.noise),
            withdrawn=[(start - offset, end - offset, slot) for start, end, slot in diagnosis.withdrawn],
        )

    def _against_config(self, misfits: dict[str, float]) -> dict[str, float]:
        """The refiner's misfits, with the scale undone. Figures that are far too small show best in the matching."""
        found = {k: v * self.noise_scale**0.5 if k in ("range", "bearing") else v for k, v in misfits.items()}
        scale = self._belief.match_context.noise_scale / RIGHT_NOISE_SCALE
        return found | {"sighting": scale**0.5} if scale > 1.0 else found

    def _in_hindsight(self, names: Unlabelled, rows: np.ndarray, meets_older: bool) -> np.ndarray:
        """The rows, with the sightings of candidates that have since become landmarks. Those are noted as born."""
        store, rows, born = self._belief.store, rows.copy(), []
        for row in np.flatnonzero(names.tracks >= 0).tolist():
            if (slot := store.slot_of_track.get(names.tracks[row])) is not None:
                rows["slot"][row], rows["verdict"][row] = slot, NEW
                born.append((slot, int(store.kinds[slot])))
        possible_duplicates = self._births.possible_duplicates + meets_older * len(born)
        self._births = Births([*self._births.landmarks, *born], names.spacing, names.usual_gap, possible_duplicates)
        return rows

    def _stamps_to_times(self) -> None:
        times = np.frombuffer(self._ticks, TICK)["stamp"][self._timed :]
        if len(times):
            times += self.offset
            self._timed, self._clock = self._timed + len(times), float(times[-1])

    def time_of(self, stamp: float) -> float:
        if self.offset is None:  # whole, so that adding it rounds least; and with room for late data
            self.offset = float(round(self._clock + self._belief.config["observer.history"] + 2.0 - stamp))
        return stamp + self.offset

    def stamp_of(self, time: float) -> float:
        """NEVER for a time from before the stamps last started again."""
        return NEVER if self.offset is None or time <= self._restarted else min(time - self.offset, self.until)

    def restart_clock(self) -> None:
        self._record_retractions()
        self._stamps_to_times()
        self.until, self._ticked, self.offset, self._restarted = NEVER, NEVER, None, self._clock

    def start_afresh(self) -> None:
        """What the refiner had is gone, or was never collected. It is to go on from the observer's map."""
        self._stamps_to_times()
        self._ticks, self._measurements, self._timed = bytearray(), bytearray(), 0
        self._belief.unrecorded_retractions.clear()
        self._retractions, prior = [], self._belief.store.as_prior()
        self._prior = prior._replace(sigmas=np.maximum(prior.sigmas, RESTART_SIGMA))

    def take(self) -> Batch:
        self._record_retractions()
        self._stamps_to_times()
        ticks, measurements = np.frombuffer(self._ticks, TICK), np.frombuffer(self._measurements, MEASUREMENT)
        batch = Batch(
            ticks,
            measurements,
            self._belief.all_settings.copy(),
            self._belief.calibration.width,
            self._retractions,
            self._births,
            self._prior,
            np.frombuffer(self._references, REFERENCE),
        )
        self._references = bytearray()
        self._retractions, self._births = [], self._births._replace(landmarks=[], possible_duplicates=0)
        self._ticks, self._measurements, self._timed, self._prior = bytearray(), bytearray(), 0, None
        return batch
