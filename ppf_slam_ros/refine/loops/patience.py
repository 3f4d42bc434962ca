"""When a landmark that is seen elsewhere counts as moved. The observer and the refiner go by the same rule."""

NEAR, PATIENCE_PER_METRE, MOST_PATIENCE = 1.0, 2.0, 6.0  # m, s/m, s
YOUNG = 5  # sightings; a landmark with no more than these is outvoted by more of them elsewhere


def patience(gap: float) -> float:
    """Seconds to wait on top of gate.relearn_after. Far from its place, a misread id is the likelier cause."""
    return min(max(0.0, gap - NEAR) * PATIENCE_PER_METRE, MOST_PATIENCE)
