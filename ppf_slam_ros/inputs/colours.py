"""A marker's colour as a coarse name, so that two shades of one cone are one class."""

import colorsys
from functools import lru_cache

_HUES = ((15, "red"), (45, "orange"), (75, "yellow"), (165, "green"), (260, "blue"), (330, "purple"))  # up to, in °
# Of HSV's value and saturation, from 0 to 1. Too dark or too pale, a colour has no hue to speak of.
_BLACK_VALUE, _WHITE_VALUE, _GREY_SATURATION = 0.15, 0.75, 0.25


@lru_cache(maxsize=64)
def colour_name(red: float, green: float, blue: float, alpha: float) -> str:
    """Empty for a colour that was never set, or is none."""
    if not all(0.0 <= part <= 255.0 for part in (red, green, blue)) or not any((red, green, blue, alpha)):
        return ""
    hue, saturation, value = colorsys.rgb_to_hsv(red, green, blue)
    if value < _BLACK_VALUE:
        return "black"
    if saturation < _GREY_SATURATION:
        return "white" if value > _WHITE_VALUE else "grey"
    return next((name for limit, name in _HUES if 360.0 * hue < limit), "red")
