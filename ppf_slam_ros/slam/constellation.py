"""Finding the pose among landmarks that have no ids, from the pattern that those in view make."""

import numpy as np

from ppf_slam_ros.refine.rigid import INLIER_SIGMAS, distances, fit_motion
from ppf_slam_ros.slam.core import Core, Report
from ppf_slam_ros.slam.recovery import relocate

MAX_MAP = 1_000  # landmarks; the search compares every pair of them
MAX_HYPOTHESES = 4_000
FRAMES_BETWEEN_SEARCHES = 10
NEEDED, MOST_USED = 5, 12  # steady sightings
LEAD = 2  # how many more of them the best pose must explain than any other pose does
SAME_PLACE = 1.0  # m
MAP_SIGMA = 0.05  # m, for the map's own error from one landmark to the next


def search_if_lost(core: Core, stamp: float, report: Report) -> None:
    """Search when there is no pose, or when a frozen map fails to explain most of what is steadily in view."""
    state, candidates = core.state, core.candidates
    if candidates is None or state["frame"] % FRAMES_BETWEEN_SEARCHES or not NEEDED <= state["mapped"] <= MAX_MAP:
        return
    steady = candidates[
        (candidates["hits"] >= core.config["association.confirm_after"]) & (candidates["stamp"] == stamp)
    ]
    if len(steady) < NEEDED or state["located"] and 2 * len(steady) <= len(core.recent_frames[0][1]):
        return
    sigma = np.sqrt(np.trace(steady["noise"], axis1=1, axis2=2) + MAP_SIGMA**2)
    sharpest = np.argsort(sigma)[:MOST_USED]
    seen, sigma = steady["position"][sharpest], sigma[sharpest]
    slots = core.store.mapped_slots()
    mapped = core.store.positions(slots)
    matches = _best_matches(seen, mapped, sigma)
    if matches is not None:
        fit = fit_motion(seen, mapped[matches], sigma, state["position"], core.config["motion.planar"], NEEDED)
        if fit:
            relocate(core, fit, slots[matches].tolist(), report)


def _best_matches(seen: np.ndarray, mapped: np.ndarray, sigma: np.ndarray) -> np.ndarray | None:
    """For each sighting its landmark, if one level motion explains clearly more of them than all others."""
    # In the complex plane a turn about z is a product. Two sightings laid on two landmarks make a hypothesis.
    flat_seen, flat_map = seen[:, 0] + 1j * seen[:, 1], mapped[:, 0] + 1j * mapped[:, 1]
    spans = distances(seen) / np.hypot(sigma[:, None], sigma)
    a, b = np.unravel_index(spans.argmax(), spans.shape)
    misfit = np.abs(np.abs(flat_map[:, None] - flat_map) - abs(flat_seen[b] - flat_seen[a]))
    np.fill_diagonal(misfit, np.inf)
    first, second = np.nonzero(misfit <= INLIER_SIGMAS * np.hypot(sigma[a], sigma[b]))
    if not 0 < len(first) <= MAX_HYPOTHESES:
        return None
    turns = np.exp(1j * (np.angle(flat_map[second] - flat_map[first]) - np.angle(flat_seen[b] - flat_seen[a])))
    centres = 0.5 * (flat_map[first] + flat_map[second])
    placed = centres[:, None] + turns[:, None] * (flat_seen - 0.5 * (flat_seen[a] + flat_seen[b]))
    nearest = np.stack([np.abs(column[:, None] - flat_map).argmin(axis=1) for column in placed.T], axis=1)
    support = np.count_nonzero(np.abs(placed - flat_map[nearest]) <= INLIER_SIGMAS * sigma, axis=1)
    best = support.argmax()
    elsewhere = np.abs(placed - placed[best]).max(axis=1) > SAME_PLACE
    clear = support[best] >= max(NEEDED, 0.75 * len(seen), support[elsewhere].max(initial=0) + LEAD)
    return nearest[best] if clear else None
