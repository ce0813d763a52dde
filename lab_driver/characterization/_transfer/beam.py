"""Starts for a whole unitary: its phases, found one entry at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._data.blocks import Block
from lab_driver.characterization._dip import Dips
from lab_driver.optics import nearest_unitary
from lab_driver.optics._internal import spanning_entries

_GRID = np.linspace(-np.pi, np.pi, 120, endpoint=False)
_WAVES = np.exp(1j * np.outer([1, 2], _GRID))
_BLIND_GUESSES = np.arange(0, len(_GRID), 10)
_BEAM = 48
_LONGEST_COLUMN = 12
# The phases found before are inexact too, which limits what one more curve can say.
_LEAST_SIGMA = 0.04
_ORTHOGONALITY_SIGMA = 0.05
SIGNS = np.array([1, 1, -1, -1])


class Loops(NamedTuple):
    """What curves say of the phases: ``cosine`` measures cos(phases[entries] @ SIGNS).

    ``entries`` has four indices into the flattened matrix for each curve.
    """

    entries: NDArray[np.int64]
    cosine: Floats
    weight: Floats


def loop_entries(
    modes: int, inputs: tuple[int, int], outputs: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Return the four entries whose phases make up each curve's β."""
    (a, b), (i, j) = inputs, modes * outputs.T
    return np.column_stack([i + a, j + b, j + a, i + b])


def full_ratio(amplitude: Floats, entries: NDArray[np.int64]) -> Floats:
    """Return each curve's contrast over baseline for γ cos β = 1."""
    corners = amplitude.ravel()[entries]
    direct, crossed = corners[:, 0] * corners[:, 1], corners[:, 2] * corners[:, 3]
    return 2 * direct * crossed / (direct**2 + crossed**2).clip(1e-300)


def read_loops(amplitude: Floats, scans: Sequence[tuple[Block, Dips]], gamma: float) -> Loops:
    """Return the cosines that the depths of the dips imply."""
    if not scans:
        return Loops(np.zeros((0, 4), dtype=np.int64), np.zeros(0), np.zeros(0))
    entries = np.concatenate([loop_entries(len(amplitude), b.inputs, b.outputs) for b, _ in scans])
    full = (max(gamma, 0.05) * full_ratio(amplitude, entries)).clip(1e-9)
    cosine = np.concatenate([dips.ratio for _, dips in scans]) / full
    sigma = (np.concatenate([dips.ratio_sigma for _, dips in scans]) / full).clip(0, 1e6)
    return Loops(entries, cosine.clip(-1, 1), 1 / (sigma**2 + _LEAST_SIGMA**2))


def gauge_entries(amplitude: Floats, entries: NDArray[np.int64], weight: Floats) -> list[int]:
    """Return entries whose phases are set to 0: if possible, a much measured row and column."""
    modes = len(amplitude)
    use = np.bincount(entries.ravel(), np.repeat(weight, 4), modes**2)
    row, column = divmod(int(use.argmax()), modes)
    favour = np.ones((modes, modes))
    favour[row] = favour[:, column] = 6
    return [i * modes + j for i, j, _ in spanning_entries(amplitude * favour + 1e-12)]


def candidates(
    amplitude: Floats, loops: Loops, rng: np.random.Generator | None = None
) -> list[tuple[float, Matrix]]:
    """Return unitaries that agree with the cosines, best first, each with its misfit.

    A cosine leaves a sign open, so a beam of the best partial solutions is kept. With ``rng`` the
    order and the weights are shaken, for another try.
    """
    if rng is not None:
        loops = loops._replace(weight=loops.weight * rng.exponential(size=len(loops.weight)) ** 2)
    found = _Beam(amplitude, loops).by_column()
    if len(amplitude) > _LONGEST_COLUMN:
        found += _Beam(amplitude, loops).by_evidence()
    return sorted(found, key=lambda each: each[0])


class _Beam:
    """The best partial solutions, extended by one phase at a time."""

    def __init__(self, amplitude: Floats, loops: Loops) -> None:
        self.amplitude, self.loops, self.modes = amplitude, loops, len(amplitude)
        entries, size = loops.entries, amplitude.size
        self.known = np.zeros(size, dtype=bool)
        self.known[gauge_entries(amplitude, entries, loops.weight)] = True
        self.order = np.argsort(entries.ravel(), kind="stable")
        self.bounds = np.searchsorted(entries.ravel()[self.order], np.arange(size + 1))
        self.open_corners = (~self.known[entries]).sum(axis=1)
        self.evidence, self.witnesses = np.zeros(size), np.zeros(size)
        self._announce(np.arange(len(entries)))
        self.phases, self.cost = np.zeros((1, size)), np.zeros(1)

    def _announce(self, curves: NDArray[np.intp]) -> None:
        ready = curves[self.open_corners[curves] == 1]
        places, weight = self.loops.entries[ready].ravel(), np.repeat(self.loops.weight[ready], 4)
        np.add.at(self.evidence, places, weight)
        np.add.at(self.witnesses, places, np.log1p(weight))

    def _add(self, entry: int) -> None:
        entries, cosine, weight = self.loops
        curves, corner = np.divmod(self.order[self.bounds[entry] : self.bounds[entry + 1]], 4)
        ready = self.open_corners[curves] == 1
        use = curves[ready]
        others = (self.phases[:, entries[use]] @ SIGNS) * SIGNS[corner[ready]]
        blind = bool(self.evidence[entry] < 2 and self.amplitude.flat[entry] > 0.05)
        parent, value, self.cost = _branch(others, cosine[use], weight[use], self.cost, blind)
        self.phases = self.phases[parent]
        self.phases[:, entry], self.known[entry] = value, True
        self.open_corners[curves] -= 1
        self._announce(curves)

    def _charge_for_overlaps(self, column: int, others: list[int]) -> None:
        chosen = [column, *others]
        phases = self.phases.reshape(-1, self.modes, self.modes)[:, :, chosen]
        partial = self.amplitude[:, chosen] * np.exp(1j * phases)
        overlaps = np.einsum("ki,kij->kj", partial[:, :, 0].conj(), partial[:, :, 1:])
        self.cost = self.cost + (np.abs(overlaps) ** 2).sum(axis=1) / _ORTHOGONALITY_SIGMA**2

    def _best(self) -> list[tuple[float, Matrix]]:
        best = np.argsort(self.cost)[:8]
        phases = self.phases[best].reshape(-1, self.modes, self.modes)
        matrices = map(nearest_unitary, self.amplitude * np.exp(1j * phases))
        return list(zip(self.cost[best].tolist(), matrices, strict=True))

    def by_column(self) -> list[tuple[float, Matrix]]:
        """Finish one column after another, so that orthogonality prunes the beam early."""
        modes, done = self.modes, list[int]()
        while len(done) < modes:
            waiting = ~self.known.reshape(modes, modes)
            reach = np.where(waiting, np.log1p(self.evidence.reshape(modes, modes)), 0).sum(axis=0)
            merit = np.where(waiting.any(axis=0), reach / waiting.sum(axis=0).clip(1), np.inf)
            merit[done] = -1
            column = int(merit.argmax())
            while len(rows := np.flatnonzero(~self.known[column::modes])):
                self._add(int(rows[self.evidence[rows * modes + column].argmax()]) * modes + column)
            self._charge_for_overlaps(column, done)
            done.append(column)
        return self._best()

    def by_evidence(self) -> list[tuple[float, Matrix]]:
        """Always take the phase that the most curves speak of.

        Where the first phase is near 0 or π, a long column leaves more signs open than the beam
        holds. This order settles each at once, through the next column.
        """
        while not self.known.all():
            self._add(int(np.where(self.known, -1, self.witnesses).argmax()))
        for column in range(self.modes):
            self._charge_for_overlaps(column, list(range(column)))
        return self._best()


def _branch(
    others: Floats, cosine: Floats, weight: Floats, cost: Floats, blind: bool
) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Extend each partial solution by each local best of one more phase, and keep the best."""
    turn = np.exp(1j * others)
    harmonics = np.column_stack([turn @ (-2 * weight * cosine), turn**2 @ (weight / 2)])
    misfit = (harmonics @ _WAVES).real + weight @ (cosine**2 + 0.5)
    if blind:
        keep = np.zeros(misfit.shape, dtype=bool)
        keep[:, _BLIND_GUESSES] = True
    else:
        ring = np.hstack([misfit[:, -1:], misfit, misfit[:, :1]])
        keep = (misfit < ring[:, :-2]) & (misfit <= ring[:, 2:])
        keep[np.arange(len(misfit)), misfit.argmin(axis=1)] = True
    parent, place = np.nonzero(keep)
    total = cost[parent] + misfit[parent, place]
    best = np.argsort(total, kind="stable")[: _BEAM * (12 if blind else 1)]
    return parent[best], _GRID[place[best]], total[best]
