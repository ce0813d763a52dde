"""Bare visibilities: the depth of each dip over its baseline."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._data.blocks import Block
from lab_driver.characterization._fit.light import Light, Prediction
from lab_driver.characterization._terms.gaussian import Gaussian

USUAL_SIGMA = 0.02


class DipDepths(Gaussian):
    """The term of visibilities. Without error bars, they share one that is learnt."""

    name = "visibilities"

    def __init__(self, blocks: Sequence[Block]) -> None:
        super().__init__(blocks)
        self.noise_is_known = all(block.sigma is not None for block in blocks)
        sigma = [
            np.full(len(b.outputs), USUAL_SIGMA) if b.sigma is None else b.sigma for b in blocks
        ]
        self.precision = self.padded(np.concatenate(sigma) ** -2.0)
        self._first, self._second = self.padded(self.outputs[:, 0]), self.padded(self.outputs[:, 1])

    def _corners(self, light: Light) -> tuple[Matrix, ...]:
        return tuple(
            light.amplitudes[self.block, photon, rows]
            for rows in (self._first, self._second)
            for photon in (0, 1)
        )

    def predict(self, light: Light) -> Prediction:
        """Return the deviance, and the visibilities to expect."""
        ia, ib, ja, jb = self._corners(light)
        direct, crossed = ia * jb, ja * ib
        baseline = np.abs(direct) ** 2 + np.abs(crossed) ** 2 + 1e-14
        contrast = 2 * (direct * crossed.conj()).real
        mean = -light.overlap[:, None] * contrast / baseline
        return self.prediction(mean, np.ones(len(mean)), np.stack([baseline, contrast], axis=2))

    def fill_jacobian(
        self, jacobian: Floats, light: Light, found: Prediction, features: Floats
    ) -> None:
        """Fill in the derivatives by the four amplitudes and by the overlap."""
        ia, ib, ja, jb = self._corners(light)
        direct, crossed, rows = ia * jb, ja * ib, light.gain.shape[1]
        baseline = np.abs(direct) ** 2 + np.abs(crossed) ** 2 + 1e-14
        overlap = light.overlap[:, None]
        by_direct = -2 * (overlap * crossed + found.mean * direct) / baseline
        by_crossed = -2 * (overlap * direct + found.mean * crossed) / baseline
        for photon, row, slope in (
            (0, self._first, by_direct * jb.conj()),
            (1, self._second, by_direct * ia.conj()),
            (0, self._second, by_crossed * ib.conj()),
            (1, self._first, by_crossed * ja.conj()),
        ):
            jacobian[self.block, self.curve, 2 * rows * photon + row] = slope.real
            jacobian[self.block, self.curve, 2 * rows * photon + rows + row] = slope.imag
        by_overlap = -2 * (direct * crossed.conj()).real / baseline
        jacobian[:, :, -features.shape[1] :] = by_overlap[:, :, None] * features[:, None]
