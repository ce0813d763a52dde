"""Coordinates for the optimizer, in which the misfit curves about equally in every direction.

In a mesh, the phases along a diagonal nearly cancel: moved together, they act only at its ends.
Scaling each by its own information leaves those moves hundreds of steps long. So the offsets are
decorrelated too, and likewise the phases that each heater warms.
"""

from __future__ import annotations

import numpy as np

from lab_driver._types import Floats
from lab_driver.chips._network import Values

_NEIGHBOURS = 64


class Steps:
    """Translates between a vector that is 0 at ``start``, and the coordinates of the fit.

    Parameters
    ----------
    start, widths : mapping
        The widths are the priors'. Where one is 0, the coordinate is held.
    information : mapping
        From `Misfit.information` on ``readings`` readings, over the noise.
    """

    def __init__(self, start: Values, widths: Values, information: Values, readings: int) -> None:
        self._start = start
        self._scales = {
            name: width / np.sqrt(1 + information[name] * width**2)
            for name, width in widths.items()
            if width.any()
        }
        self._ends = np.cumsum([scale.size for scale in self._scales.values()])
        self.size = int(self._ends[-1])
        angles = information["angles"]
        norms = np.sqrt(angles.diagonal() + 1e-30)
        # It is a sample, whose smallest eigenvalues are too small.
        trust = 1 / (1.003 + 0.3 * len(angles) / readings)
        correlation = trust * angles / np.outer(norms, norms)
        self._mixing = {}
        for name in self._scales.keys() & {"offset", "crosstalk"}:
            seen = (np.sqrt(information[name]) * self._scales[name]).reshape(len(angles), -1).T
            rows = np.argsort(-seen, axis=1)[:, : _NEIGHBOURS if name == "crosstalk" else None]
            own, each = np.take_along_axis(seen, rows, axis=1), np.arange(rows.shape[1])
            hessians = correlation[rows[:, :, None], rows[:, None]] * own[:, :, None] * own[:, None]
            hessians[:, each, each] = 1
            places = rows * len(seen) + np.arange(len(seen))[:, None]
            self._mixing[name] = places, np.linalg.inv(np.linalg.cholesky(hessians))

    def point(self, step: Floats) -> dict[str, Floats]:
        """Return the coordinates."""
        point, parts = dict(self._start), np.split(step.copy(), self._ends[:-1])
        for (name, scale), part in zip(self._scales.items(), parts, strict=True):
            if name in self._mixing:
                places, mixing = self._mixing[name]
                part[places] = (part[places][:, None] @ mixing)[:, 0]
            point[name] = point[name] + scale * part.reshape(scale.shape)
        return point

    def gradient(self, by_point: Values) -> Floats:
        """Turn a gradient by the coordinates into that by the vector."""
        parts = {name: (scale * by_point[name]).ravel() for name, scale in self._scales.items()}
        for name, (places, mixing) in self._mixing.items():
            parts[name][places] = (mixing @ parts[name][places][:, :, None])[:, :, 0]
        return np.concatenate(list(parts.values()))
