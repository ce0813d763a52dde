"""Better settings from measured matrices."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lab_driver._caveats import warn_all
from lab_driver._types import Floats, Matrix
from lab_driver.decomposition._hardware import Hardware, least_squares
from lab_driver.decomposition._layout import Layout
from lab_driver.optics import align
from lab_driver.optics._internal import port_turns

# What is expected of a part's angle and flaw before any measurement, in radians.
_SPREADS = {"phase": (0.15, 1), "splitter": (1, 0.03), "qwp": (0.03, 0.015), "hwp": (0.03, 0.03)}
_HYPOTHESES = 4
_RELUCTANCE_TO_MOVE = 1e-3


class _Round(NamedTuple):
    angles: Floats
    measured: Matrix
    whitening: Floats


class _Hypothesis(NamedTuple):
    cost: float
    conjugated: tuple[bool, ...]
    errors: Floats
    converged: bool = True


def _flat(matrices: Matrix) -> Floats:
    rows = matrices.reshape(*matrices.shape[:-2], -1)
    return np.concatenate([rows.real, rows.imag], axis=-1)


def _blind_to_ports(
    model: Matrix, changes: Matrix, goal: Matrix, weights: Floats, internal: int
) -> tuple[Floats, Floats]:
    """Return a model's weighted distance from a goal at the best port phases, and its slope."""
    rows, columns = port_turns(model, goal, internal)
    model, changes = (rows[:, None] * each * columns for each in (model, changes))
    each_row = np.eye(len(goal) // internal).repeat(internal, 1)[:, :, None] * np.ones(len(goal))
    ports = weights @ _flat(1j * model * np.concatenate([each_row, each_row.swapaxes(1, 2)])).T
    both = weights @ np.column_stack([_flat(model - goal), _flat(changes).T])
    both -= ports @ np.linalg.lstsq(ports, both, rcond=1e-9)[0]
    return both[:, 0], both[:, 1:]


class Refiner:
    """Learns a bench's errors from every matrix measured so far, and sets it to suit them.

    Counts do not tell a matrix from its conjugate, and near a real target both are plausible. Both
    readings are kept, and the next round, whose settings differ, shows which one was right.

    Parameters
    ----------
    layout : Layout
    target : ndarray
    internal : int
        That of the results: with 2, the phases between H and V are corrected too.
    """

    def __init__(self, layout: Layout, target: Matrix, internal: int = 1) -> None:
        self._internal = internal
        self._hardware, self._target = Hardware(layout), target
        self._prior = 1 / np.array([_SPREADS[kind] for kind in self._hardware.kinds]).T.ravel()
        self._rounds: list[_Round] = []
        self._hypotheses = [_Hypothesis(0.0, (), np.zeros(len(self._prior)))]

    def correct(
        self, settings: Mapping[str, float], measured: Matrix, replicates: Matrix | None = None
    ) -> dict[str, float]:
        """Take the matrix that some settings gave, and return the settings to try next."""
        hardware, angles = self._hardware, self._hardware.angles(settings)
        self._rounds.append(
            _Round(angles, measured, _whitening(measured, replicates, self._internal))
        )
        found = []
        for old in self._hypotheses:
            offsets, flaws = np.split(old.errors, 2)
            expected = hardware.matrix(angles + offsets, flaws)
            readable = (measured, measured.conj()) if self._internal == 1 else (measured,)
            both = (align(each, expected, conjugate=False) for each in readable)
            distances = np.array([np.linalg.norm(each - expected) for each in both])
            for flipped in np.flatnonzero(distances < 2 * distances.min() + 0.1):
                readings = (*old.conjugated, bool(flipped))
                errors, cost, converged = least_squares(
                    partial(self._misfit, readings), old.errors, self._prior
                )
                found.append(_Hypothesis(cost, readings, errors, converged))
        self._hypotheses = sorted(found, key=lambda each: each.cost)[:_HYPOTHESES]
        if not self._hypotheses[0].converged:
            warn_all(["the fit of the bench's errors did not converge: this round may not help"])
        offsets, flaws = np.split(self._hypotheses[0].errors, 2)
        moved = best_angles(
            hardware,
            angles + offsets,
            flaws,
            hardware.places(settings),
            self._target,
            self._internal,
        )
        return hardware.settings(moved - offsets, settings)

    def _misfit(
        self, conjugated: tuple[bool, ...], errors: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        offsets, flaws = np.split(errors, 2)
        for taken, flipped in zip(self._rounds, conjugated, strict=True):
            model, *slopes = self._hardware.derivatives(taken.angles + offsets, flaws)
            changes = np.concatenate(slopes)
            if flipped:
                model, changes = model.conj(), changes.conj()
            yield _blind_to_ports(model, changes, taken.measured, taken.whitening, self._internal)


def best_angles(
    hardware: Hardware,
    angles: Floats,
    flaws: Floats,
    free: np.ndarray,
    target: Matrix,
    internal: int,
) -> Floats:
    """Return the nearby angles at which flawed hardware comes nearest to a target."""
    spread, unit = np.eye(len(angles))[:, free], np.eye(2 * target.size)

    def rows(moves: Floats) -> Iterator[tuple[Floats, Floats]]:
        model, by_angle, _ = hardware.derivatives(angles + spread @ moves, flaws)
        yield _blind_to_ports(model, by_angle[free], target, unit, internal)

    reluctance = np.full(len(free), _RELUCTANCE_TO_MOVE)
    moves, _, converged = least_squares(rows, np.zeros(len(free)), reluctance, 200)
    warn_all(["the search for better settings did not converge"] * (not converged))
    return angles + spread @ moves


def _whitening(measured: Matrix, replicates: Matrix | None, internal: int) -> Floats:
    unit = np.eye(2 * measured.size)
    if replicates is None or len(replicates) < 2:
        return unit / 1e-3
    scatter = _flat(
        np.array([align(each, measured, internal=internal) for each in replicates]) - measured
    )
    covariance = scatter.T @ scatter / len(scatter)
    variance = max(covariance.trace() / (len(measured) - 1) ** 2, 1e-12)
    floor = 0.1 if len(scatter) > 3 * measured.size else 1.0
    return np.linalg.inv(np.linalg.cholesky(covariance + floor * variance * unit))
