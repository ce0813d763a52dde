"""Where more counting time would shrink the error bars most: an A-optimal design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization import _errors, _joint, _kernel
from lab_driver.characterization._blocks import Block
from lab_driver.characterization._dip import Curves
from lab_driver.characterization._likelihood import Likelihood, invert
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._shape import EnvelopeKind, Envelopes

_OFFSETS_FWHM = (-2.0, -0.5, 0.0, 0.5, 2.0)
_ITERATIONS = 40
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Visit:
    """A count to take: the singles of one input, or two inputs at a delay."""

    inputs: tuple[int, ...]
    delay_fs: float
    duration_s: float


class Design:
    """The joint fit of the counts so far, and what to count next.

    Attributes
    ----------
    error : float
        The Frobenius norm of the error bars.
    """

    def __init__(self, measurements: Measurements, envelope: EnvelopeKind = "independent") -> None:
        solution = _joint.fit_all(measurements, Envelopes(measurements, envelope))[0]
        self._model, self._fit = solution.model, solution.fit
        self._covariance = self._model.covariance(self._fit)[0]
        self._gauge, sigma = _joint.reported_gauge(solution, self._covariance)
        self.error = float(np.linalg.norm(sigma))
        self._undecided = bool(solution.rivals)

    def _candidates(self, singles_s: Mapping[int, float]) -> list[Block]:
        """Return one second of each count that could be taken, with the counts to expect."""
        model, state, found = self._model, self._fit.state, []
        for number, block in enumerate(model.blocks):
            if self._undecided and not block.envelope:
                continue  # rival matrices give the same singles
            baseline, contrast = self._fit.levels[model.block_of_curve == number].T
            curves = block.curves
            overlap = self._fit.overlap[model.block_of_point == number]
            spent = block.duration if block.envelope else None
            if spent is None:
                spent = np.full(len(overlap), singles_s[block.inputs[0]] / len(overlap))
            shape = (baseline[:, None] + np.outer(contrast, overlap)) * spent
            rate = max((curves.counts - curves.background).sum(), 0) / shape.sum().clip(1e-300)
            noise = curves.background.sum(axis=1) / spent.sum()
            for offset in _OFFSETS_FWHM if block.envelope else (0.0,):
                delay_fs, depth = 0.0, 0.0
                if block.envelope:
                    delay_fs = state.zeros_fs[block.zero] + offset * block.envelope.fwhm_fs
                    depth = float(block.envelope(offset * block.envelope.fwhm_fs))
                counts = (rate * (baseline + depth * contrast).clip(0) + noise)[:, None]
                point = Curves(
                    np.array([delay_fs]), counts, counts >= 0, noise[:, None], np.ones(1)
                )
                duration = np.ones(1) if block.envelope else None
                found.append(replace(block, curves=point, brightness="block", duration=duration))
        return found

    def _losses(self) -> tuple[Floats, Floats]:
        """Return the quadratic forms of the squared error: as reported, and after alignment."""
        model, forms = self._model, []
        for gauge in (self._gauge, None):
            changes = _errors.entry_changes(
                model, self._fit.state.unitary, np.eye(model.turns), gauge
            )
            flat = changes.reshape(model.turns, -1)
            forms.append(np.pad((flat @ flat.conj().T).real, (0, model.size - model.turns)))
        return forms[0], forms[1]

    def next_round(self, singles_s: Mapping[int, float], goal: float, most_s: float) -> list[Visit]:
        """Share out the time that reaching ``goal`` needs, or ``most_s`` if that is less.

        ``singles_s`` is how long each input's singles have been counted.
        """
        trial: Likelihood = self._model.changed(blocks=self._candidates(singles_s))
        fishers = trial.by_block(trial.evaluate(self._fit.state))[1]
        fishers *= trial.sign[:, :, None] * trial.sign[:, None, :]
        place, known = trial.place, invert(self._covariance)
        reported, aligned = self._losses()
        # One faint entry in the first row can dominate the reported bars, so both count alike.
        loss = sum(form / np.sum(form * self._covariance) for form in (reported, aligned))
        shares, total_s = np.full(len(fishers), 1 / len(fishers)), most_s
        for _ in range(_ITERATIONS):
            added = fishers * (total_s * shares)[:, None, None]
            covariance = invert(
                known + _kernel.scatter(added, place, np.abs(trial.sign), trial.size)
            )
            gain = (covariance @ loss @ covariance)[place[:, :, None], place[:, None, :]]
            shares = shares * np.einsum("kab,kab->k", fishers, gain).clip(1e-300) ** 0.8
            shares /= shares.sum()
            if not self._undecided:
                wanted_s = total_s * np.sum(reported * covariance) / goal**2
                total_s = float(np.clip(wanted_s, 0.05 * most_s, most_s))
        shares = np.where(shares >= min(_LEAST_SHARE, 0.3 * shares.max()), shares, 0)
        return [
            Visit(
                block.inputs[: 1 + bool(block.envelope)], float(block.curves.delay_fs[0]), seconds
            )
            for block, seconds in zip(
                trial.blocks, (total_s * shares / shares.sum()).tolist(), strict=True
            )
            if seconds
        ]
