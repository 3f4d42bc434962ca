"""When a landmark that is seen elsewhere counts as moved. The observer and the refiner go by the same rule."""

SMALL_GAP = 1.0  # m; a landmark that is seen within this of its place is not taken for another one, misread
WAIT_PER_METRE, LONGEST_EXTRA_WAIT = 2.0, 6.0  # s/m beyond that, and s
STRAY = 3  # sightings; a site with fewer may be one misread frame, and alone closes no more than a small gap
YOUNG = 5  # sightings; a landmark with no more than these is outvoted by more of them elsewhere


def extra_wait(gap: float) -> float:
    """Seconds to wait on top of gate.relearn_after. Far from its place, a misread id is the likelier cause."""
    return min(max(0.0, gap - SMALL_GAP) * WAIT_PER_METRE, LONGEST_EXTRA_WAIT)
