"""The count rates that one aligns by."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lab_driver.runs._points import Point


@dataclass(frozen=True)
class Rates:
    """The rates of one count, in counts a second.

    Attributes
    ----------
    singles_hz : dict
        For each channel.
    pairs_hz, accidentals_hz : float
        Coincidences between any two channels, and how many of them are expected by chance.
    heralding : float
        The chance that a photon's partner is seen too: true pairs over the geometric mean of the
        singles, for two lit channels. With more, or unequal ones behind a splitter, it is a guide
        only, since photons that share a detector make no pair.
    """

    singles_hz: dict[int, float]
    pairs_hz: float
    accidentals_hz: float
    heralding: float

    @classmethod
    def of(cls, point: Point) -> Self:
        """Return the rates of a stored point."""
        seconds = point.duration_s
        # For two channels this is √(S₁S₂).
        mean_singles = np.sqrt(np.triu(np.outer(point.singles, point.singles), 1).sum())
        return cls(
            singles_hz=dict(zip(point.channels, (point.singles / seconds).tolist(), strict=True)),
            pairs_hz=float(np.triu(point.pairs, 1).sum() / seconds),
            accidentals_hz=float(np.triu(point.accidentals, 1).sum() / seconds),
            heralding=float(max(point.true_pairs, 0.0) / mean_singles) if mean_singles else 0.0,
        )
