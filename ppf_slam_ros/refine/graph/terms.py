"""The model's terms as the graph holds them. A fault that begins in mid-run starts an era, with values of its own."""

from dataclasses import dataclass, field

import numpy as np

from ppf_slam_ros.observer.records import NEVER, Settings
from ppf_slam_ros.observer.terms import HEIGHT, SPEED, TERMS


def _one_era() -> np.ndarray:
    return np.zeros((1, TERMS))


@dataclass
class Terms:
    """The tables have a row for each era, and a column for each entry of observer/terms.py."""

    starts: np.ndarray = field(default_factory=lambda: np.array([NEVER]))  # s
    values: np.ndarray = field(default_factory=_one_era)
    means: np.ndarray = field(default_factory=_one_era)  # of the prior
    sigmas: np.ndarray = field(default_factory=_one_era)  # of the prior; zero for a term that is held
    changes: np.ndarray = field(
        default_factory=lambda: np.ones((1, TERMS), bool)
    )  # else it goes on from the era before
    configured: np.ndarray = field(default_factory=lambda: np.zeros((2, TERMS)))  # the settings' prior and its σ
    narrowing: np.ndarray = field(default_factory=lambda: np.ones(TERMS))  # on the usual priors' σ: see narrowing.py

    def follow(self, settings: Settings) -> np.ndarray:
        """Take in the priors that are new, as those of a sensor that has just been heard. Returns which they are."""
        is_new = (self.configured != (settings["prior"], settings["prior_sigma"])).any(axis=0)
        self.configured = np.array([settings["prior"], settings["prior_sigma"]])
        self.values[:, is_new] = self.means[:, is_new] = settings["prior"][is_new]
        self.sigmas[:, is_new] = settings["prior_sigma"][is_new]
        return is_new

    def era_at(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    @property
    def is_usual(self) -> np.ndarray:
        """Which terms have the prior of any robot: neither a figure that was given, nor a fault that was found."""
        return (self.means == 0.0) & (self.sigmas == self.configured[1]) & (np.arange(TERMS) != HEIGHT)

    @property
    def unknown(self) -> np.ndarray:
        """Where an unknown begins. They are numbered in this mask's order."""
        return self.changes & (self.sigmas > 0.0) & (np.arange(TERMS) >= SPEED)

    @property
    def numbers(self) -> np.ndarray:
        """Each entry's unknown, or −1."""
        own = np.where(unknown := self.unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)
        return own[self._origins(), np.arange(TERMS)]

    def _origins(self) -> np.ndarray:
        return np.maximum.accumulate(self.changes * np.arange(len(self.starts))[:, None])

    def divided(self, starts: np.ndarray) -> "Terms":
        """A copy with these eras, the first of which reaches back for ever. It keeps the changes that they keep."""
        old = self.era_at(starts)
        origins = self._origins()[old]
        changes = np.vstack([np.ones(TERMS, bool), origins[1:] != origins[:-1]])
        return Terms(
            np.r_[NEVER, starts[1:]],
            self.values[old],
            self.means[old],
            self.sigmas[old],
            changes,
            self.configured,
            self.narrowing,
        )
