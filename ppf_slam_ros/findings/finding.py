"""A finding, and the form of the checks that make them."""

from typing import NamedTuple


class Finding(NamedTuple):
    cause: str
    text: str  # one sentence, with the figure and the thing to change
