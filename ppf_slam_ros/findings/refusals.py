"""Many sightings are refused, and no gross fault explains it."""

from collections import deque
from collections.abc import Iterator

from ppf_slam_ros.findings.finding import Check, Claim, Frame

# A finding takes this many sightings, with this share refused, in this many frames. A few outliers are normal.
FEWEST_SIGHTINGS, LARGE_SHARE, RECENT_FRAMES = 100, 0.25, 1_000


class Refusals(Check):
    def start(self) -> None:
        self._frames: deque[tuple[int, int, int]] = deque(maxlen=RECENT_FRAMES)

    def see(self, frame: Frame) -> None:
        self._frames.append((len(frame.verdicts), frame.verdicts.count("outlier"), frame.verdicts.count("invalid")))

    def claims(self) -> Iterator[Claim]:
        total, outliers, invalid = map(sum, zip((0, 0, 0), *self._frames, strict=True))
        if total >= FEWEST_SIGHTINGS and outliers >= LARGE_SHARE * total:
            cure = "check the sensor's mount and the tags' size, then the noise figures"
            yield Claim("refused", f"{outliers / total:.0%} of recent sightings do not fit the map: {cure}")
        elif total >= FEWEST_SIGHTINGS and invalid >= 3.0 * LARGE_SHARE * total:
            cure = "check that the detector gives metres, and sighting.max_range"
            yield Claim("refused", f"{invalid / total:.0%} of recent sightings have no usable range: {cure}")
