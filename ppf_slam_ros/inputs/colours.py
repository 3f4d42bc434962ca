"""A marker's colour as a coarse name, so that two shades of one cone are one class."""

import colorsys
from functools import lru_cache

_HUES = ((15, "red"), (45, "orange"), (75, "yellow"), (165, "green"), (260, "blue"), (330, "purple"))  # up to, in °


@lru_cache(maxsize=64)
def colour_name(red: float, green: float, blue: float, alpha: float) -> str:
    """Empty for a colour that was never set, or is none."""
    if not all(0.0 <= part <= 255.0 for part in (red, green, blue)) or not any((red, green, blue, alpha)):
        return ""
    hue, saturation, value = colorsys.rgb_to_hsv(red, green, blue)
    if value < 0.15:
        return "black"
    if saturation < 0.25:
        return "white" if value > 0.75 else "grey"
    return next((name for limit, name in _HUES if 360.0 * hue < limit), "red")
