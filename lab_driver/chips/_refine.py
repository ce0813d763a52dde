"""Refining a chip from two-photon runs on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lab_driver._caveats import warn_all
from lab_driver._types import Floats, Matrix
from lab_driver.characterization import Measurements
from lab_driver.chips._chip import Chip
from lab_driver.errors import InputError, RunError

Envelope = Literal["independent", "anticorrelated", "measured"]

# How far a phase, a plate's doubled axis, a coupler's angle and a splitter's uneven loss may be
# from the model. A learnt chip has only drifted.
_AS_DESIGNED = {"phase": 0.15, "plate": 0.06, "turn": 0.03, "loss": 0.005}
_AS_LEARNT = {"phase": 0.1, "plate": 0.01, "turn": 0.003, "loss": 0.001}
# The share of those by which the parts may change between runs. It also covers the curvature
# that a normal distribution leaves out.
_FORGETTING = 0.05
_HYPOTHESES, _HOPELESS = 3, 50.0
_FAR = 0.03
_SURPRISING_WIDTHS = 6.0


class _Hypothesis(NamedTuple):
    deviance: float
    errors: Floats
    covariance: Floats
    converged: bool = True


def refine(
    chip: Chip,
    measurements: Measurements,
    drive: Mapping[str, float],
    *,
    envelope: Envelope = "independent",
) -> Chip:
    """Return a chip whose offsets, splitters and losses also explain a two-photon run on it.

    Parameters
    ----------
    chip : Chip
    measurements : Measurements
        As for `lab_driver.characterization.analyze`. Some of the ports are enough.
    drive : mapping
        What the actuators were set to during the run.
    envelope : {"independent", "anticorrelated", "measured"}
        As for `lab_driver.characterization.analyze`.

    Notes
    -----
    One run shows one matrix, so the gain is largest for targets near it.

    Examples
    --------
    >>> from lab_driver.optics import fidelity, haar_unitary, nearest_unitary
    >>> from lab_driver.simulators import SimulatedChip, simulate_counts
    >>> lab = SimulatedChip("clements", 3)
    >>> chip = learn(lab.measure, "clements", 3, max_power_mw=100)
    >>> drive = chip.settings(haar_unitary(3, seed=1))
    >>> counts = simulate_counts(nearest_unitary(lab.matrix(drive)), seed=0)
    >>> fidelity(refine(chip, counts, drive).matrix(drive), lab.matrix(drive), lossy=True) > 0.999
    True
    """
    return Refinement(chip, envelope).add(measurements, drive)


class Refinement:
    """What any number of runs say of a chip.

    Counts do not tell a matrix from its conjugate, and near a real target both are plausible. Both
    readings are kept, and the next run, whose drives differ, shows which one was right.
    """

    def __init__(self, chip: Chip, envelope: Envelope = "independent") -> None:
        self._chip, self._envelope, network = chip, envelope, chip._network
        spread = _AS_LEARNT if chip.quality.readings else _AS_DESIGNED
        self._widths = np.concatenate(
            [
                np.where(network.is_plate, spread["plate"], spread["phase"]),
                np.full(len(network.couplers), spread["turn"]),
                np.full(network.is_splitter.sum(), spread["loss"]),
            ]
        )
        size = len(self._widths)
        self._hypotheses = [_Hypothesis(0.0, np.zeros(size), np.eye(size))]

    def _with(self, errors: Floats) -> Chip:
        values, network = self._chip.values, self._chip._network
        ends = np.cumsum([len(network.angles), len(network.couplers)])
        offset, turn, uneven = np.split(errors * self._widths, ends)
        loss = values["loss"].copy()
        loss[network.is_splitter] += np.outer(uneven, [1, -1])
        changed = {"offset": values["offset"] + offset, "turn": values["turn"] + turn, "loss": loss}
        return replace(self._chip, values={**values, **changed})

    def _parts(
        self, drives: Floats, centre: Floats, root: Floats, errors: Floats
    ) -> tuple[Matrix, Matrix]:
        chip = self._with(centre + root @ errors)
        matrix, by = chip._network.changes(chip.values, chip._angles(drives))
        by_loss = (by["loss"][::2] - by["loss"][1::2])[chip._network.is_splitter]
        slopes = np.concatenate([by["offset"], by["turn"], by_loss])
        return matrix, np.tensordot(root.T * self._widths, slopes, 1)

    def _warn_if_far(self, errors: Floats) -> None:
        """A mesh can make any matrix, so a run at other drives fits too, with large changes."""
        place = int(np.abs(errors[: len(self._chip.phases)]).argmax())
        if abs(errors[place]) > _SURPRISING_WIDTHS:
            change = abs(errors[place] * self._widths[place])
            message = (
                f"refining moves {self._chip.phases[place]} by {change:.2g} rad, which is no small "
                "correction: check the drives, or learn the chip before you set other targets"
            )
            warn_all([message])

    def add(self, measurements: Measurements, drive: Mapping[str, float]) -> Chip:
        """Take one more run, and return the likeliest chip."""
        from lab_driver.characterization._internal import MeasuredParts

        modes, drives = self._chip.layout.modes, self._chip._vector(drive)
        if measurements.modes > modes:
            raise InputError(f"the chip has {modes} modes, and the run {measurements.modes}")
        run, size, found = MeasuredParts(measurements, self._envelope), len(self._widths), []
        for old in self._hypotheses:
            root = np.linalg.cholesky(old.covariance + _FORGETTING**2 * np.eye(size)).astype(float)
            for fit in run.fit(partial(self._parts, drives, old.errors, root), size):
                errors, covariance = old.errors + root @ fit.errors, root @ fit.covariance @ root.T
                found.append(
                    _Hypothesis(old.deviance + fit.deviance, errors, covariance, fit.converged)
                )
        found.sort(key=lambda each: each.deviance)
        chip = self._with(found[0].errors)
        if (distance := run.distance(chip.matrix(drive))) ** 2 > 2 * modes * _FAR:
            raise RunError(
                f"no small change of the chip explains the run: its matrix stays {distance:.2g} "
                "away. Check the drives, or learn the chip again"
            )
        warn_all(["the fit of the chip's errors did not converge"] * (not found[0].converged))
        self._warn_if_far(found[0].errors)
        likely = [each for each in found if each.deviance < found[0].deviance + _HOPELESS]
        self._hypotheses = likely[:_HYPOTHESES]
        if chip.quality.readings:
            return chip
        # Away from the matrices that were measured, each part's remaining error counts in full.
        variances = found[0].covariance.diagonal() * self._widths**2
        variances[: len(chip.phases)] *= chip._network.is_seen / 2
        return replace(chip, quality=replace(chip.quality, infidelity=variances.sum() / modes))
