"""Whether two matrices differ by more than their errors, and where.

Counts see no factor on a port, so one matrix is first brought as near to the other as such factors
allow. What is left is tested twice: as a whole, and entry by entry. Each test has a level of 1 %.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats, Matrix
from lab_driver.characterization import Result
from lab_driver.errors import InputError
from lab_driver.optics import align, fidelity, rescale
from lab_driver.optics._internal import port_turns

_LEVEL = 0.01
_FEWEST_REPLICATES = 10
# Without replicates, the error is taken to lie in few directions, which is the cautious guess.
_ASSUMED_FREEDOM = 2.0
_SWEEPS = 40
_MOST_PLACES = 10


@dataclass(frozen=True)
class Change:
    """One entry that differs: its ports from 0, and the change from the first to the second."""

    output: int
    input: int
    amplitude: float
    phase_rad: float
    sigmas: float


@dataclass(frozen=True, eq=False)
class Difference:
    """Two results, or a result and a target, side by side.

    Attributes
    ----------
    fidelity : float
        |Tr(U†V)| / m, after the best port phases and conjugation.
    interval : (float, float) or None
        Its 95 % interval, which needs bootstrap replicates.
    differs : bool or None
        Whether they differ beyond their error bars; None if a result has no error bars.
    p_value : float or None
        How often errors alone would set them as far apart.
    distance, expected_distance : float
        The Frobenius distance after the best factor on each port, and what errors alone would give.
    where : tuple of Change
        If they differ, the entries that do so most clearly.
    inputs, outputs : tuple of int
        The ports that both have.
    change : ndarray
        The second matrix less the first, at those ports.
    """

    fidelity: float
    interval: tuple[float, float] | None
    differs: bool | None
    p_value: float | None
    distance: float
    expected_distance: float | None
    where: tuple[Change, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    change: Matrix
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(max(1 - self.fidelity, 1e-9))), 4, 9))
        lines = [f"fidelity: {self.fidelity:.{digits}f}", f"distance: {self.distance:.2g}"]
        if self.interval:
            lines[0] += " (95 % interval {1:.{0}f} to {2:.{0}f})".format(digits, *self.interval)
        if self.differs is None:
            return "\n".join([*lines, "differs: unknown, for want of error bars"])
        lines[1] += f", where the errors alone would give about {self.expected_distance:.2g}"
        answer = "YES, beyond the error bars" if self.differs else "no, not beyond the error bars"
        lines.append(f"differs: {answer} (p = {self.p_value:.2g})")
        lines += [
            f"  output {c.output + 1}, input {c.input + 1}: amplitude {c.amplitude:+.2g}, "
            f"phase {c.phase_rad:+.2g} rad ({c.sigmas:.1f} σ)"
            for c in self.where
        ]
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class _Side:
    """A matrix at the common ports. A target is exact: its error is 0."""

    matrix: Matrix
    replicates: Matrix | None
    error: float | None
    internal: int

    @classmethod
    def of(
        cls, result: Result, outputs: tuple[int, ...], inputs: tuple[int, ...], internal: int
    ) -> Self:
        rows = np.array([result.outputs.index(port) for port in outputs])[:, None]
        columns = np.array([result.inputs.index(port) for port in inputs])
        drawn = result.matrix_replicates
        enough = drawn is not None and len(drawn) >= _FEWEST_REPLICATES
        replicates = drawn[:, rows, columns] if drawn is not None and enough else None
        return cls(result.matrix[rows, columns], replicates, result.whole_error or None, internal)

    def turned_to(self, target: Matrix) -> Self:
        """Return it with the port phases and the conjugation that are nearest to the target."""
        plain, flipped = (
            np.linalg.norm(align(each, target, conjugate=False) - target)
            for each in (self.matrix, self.matrix.conj())
        )
        flip = np.conj if flipped < plain and self.internal == 1 else np.asarray
        turns = np.outer(*port_turns(flip(self.matrix), target, self.internal))
        replicates = None if self.replicates is None else turns * flip(self.replicates)
        return replace(self, matrix=turns * flip(self.matrix), replicates=replicates)

    def scatter(self, about: Matrix) -> Matrix | None:
        """Return how the replicates depart from the matrix, in what no port factor can undo."""
        if self.replicates is None:
            return None
        # The matrix itself goes through the same sweeps, so that what they leave undone cancels.
        fitted = np.concatenate([self.matrix[None], self.replicates])
        by_path = (len(about) // self.internal, self.internal, -1, self.internal)
        fitted, about = fitted.reshape(len(fitted), *by_path), about.reshape(by_path)
        for summed in ((1, 2, 4), (2, 3, 4)) * _SWEEPS:
            power = (np.abs(fitted) ** 2).sum(summed, keepdims=True).clip(1e-300)
            fitted = fitted * (fitted.conj() * about).sum(summed, keepdims=True) / power
        return (fitted[1:] - fitted[0]).reshape(self.replicates.shape)


def difference(first: Result, second: Result | ArrayLike, *, interval: bool = True) -> Difference:
    """Return how a result differs from another, or from a target matrix."""
    outputs, inputs, a, b = _common_ports(first, second)
    b = b.turned_to(a.matrix)
    moved = rescale(b.matrix, a.matrix, internal=a.internal)
    change = moved - a.matrix
    results = [each for each in (first, second) if isinstance(each, Result)]
    if any(each.matrix.shape != change.shape or each.unitary is None for each in results):
        # A part of a device has no scale of its own at its ports.
        replicates = None if (scatter := b.scatter(moved)) is None else moved + scatter
        b = replace(b, matrix=moved, replicates=replicates)
    found = Difference(
        fidelity=min(fidelity(a.matrix, b.matrix, internal=a.internal, lossy=True), 1.0),
        interval=_interval(first, a, b) if interval else None,
        differs=None,
        p_value=None,
        distance=float(np.linalg.norm(change)),
        expected_distance=None,
        where=(),
        inputs=inputs,
        outputs=outputs,
        change=change,
    )
    if a.error is None or b.error is None:
        return found
    scatters = [(a, a.scatter(a.matrix)), (b, b.scatter(moved))]
    expected, p_whole = _test_whole(found.distance, scatters)
    sigmas, p_entry = _test_entries(change, scatters)
    p_value = min(1.0, 2 * min(p_whole, p_entry))
    differs = p_value < 2 * _LEVEL
    where = _changes(a.matrix, moved, sigmas, outputs, inputs) if differs else ()
    return replace(found, differs=differs, p_value=p_value, expected_distance=expected, where=where)


def _common_ports(
    first: Result, second: Result | ArrayLike
) -> tuple[tuple[int, ...], tuple[int, ...], _Side, _Side]:
    outputs, inputs = first.outputs, first.inputs
    if isinstance(second, Result):
        sizes = len(first.matrix), len(second.matrix)
        if first.unitary is not None and second.unitary is not None and sizes[0] != sizes[1]:
            raise InputError("the results are whole devices of {} and {} ports".format(*sizes))
        outputs = tuple(port for port in outputs if port in second.outputs)
        inputs = tuple(port for port in inputs if port in second.inputs)
        if min(len(outputs), len(inputs)) < 2:
            raise InputError("the two results need two inputs and two outputs in common")
        # The phase between two polarizations counts only if both results have seen it.
        internal = min(first.internal, second.internal)
        a, b = (_Side.of(each, outputs, inputs, internal) for each in (first, second))
        return outputs, inputs, a, b
    target = np.asarray(second, dtype=complex)
    if target.shape != first.matrix.shape:
        lacking = target.ndim != 2 or len(target) <= max(outputs) or len(target.T) <= max(inputs)
        if lacking or first.unitary is not None:
            shapes = (" × ".join(map(str, each.shape)) for each in (target, first.matrix))
            raise InputError("the target is {}, and the result is {}".format(*shapes))
        target = target[np.ix_(outputs, inputs)]
    if not (np.isfinite(target).all() and target.any()):
        raise InputError("the target must hold finite numbers, and not only zeros")
    measured = _Side.of(first, outputs, inputs, first.internal)
    return outputs, inputs, measured, _Side(target, None, 0.0, first.internal)


def _interval(first: Result, a: _Side, b: _Side) -> tuple[float, float] | None:
    if a.replicates is None or (b.replicates is None and b.error != 0):
        return None
    both = a.replicates
    if b.replicates is not None:
        both = _like(a.replicates, a)
        # Results made with one seed draw the same random numbers, so equal places are not paired.
        order = (np.arange(len(both)) + 1) % len(b.replicates)
        both = both - (_like(b.replicates, b) - b.matrix)[order]
    rows, columns = (tuple(range(size)) for size in a.matrix.shape)
    joined = replace(
        first,
        internal=a.internal,
        matrix=a.matrix,
        outputs=rows,
        inputs=columns,
        replicates=both,
        matrix_replicates=both,
    )
    return joined.fidelity(b.matrix)[1:]


def _like(replicates: Matrix, side: _Side) -> Matrix:
    turns = (np.outer(*port_turns(each, side.matrix, side.internal)) for each in replicates)
    return replicates * np.array(list(turns))


def _test_whole(distance: float, sides: list[tuple[_Side, Matrix | None]]) -> tuple[float, float]:
    """Return the distance to expect, and the chance of the one seen (Satterthwaite's F test)."""
    from scipy.special import fdtrc

    mean, spreads, doubt = 0.0, [], 0.0
    for side, scatter in sides:
        if scatter is None:
            mean += (side.error or 0.0) ** 2
            spreads.append((side.error or 0.0) ** 2 / np.sqrt(_ASSUMED_FREEDOM))
            continue
        flat = scatter.reshape(len(scatter), -1)
        gram = (flat @ flat.conj().T).real
        mean += gram.diagonal().mean()
        spreads.append(np.sqrt(np.mean(gram[np.triu_indices(len(gram), 1)] ** 2)))
        doubt += gram.diagonal().var() / len(gram)
    mean = max(mean, 1e-24)
    # Two fits of one device are uncertain in the same directions, so their spreads add in full.
    freedom = max((mean / max(sum(spreads), 1e-30)) ** 2, 1.0)
    trust = min(2 * mean**2 / max(doubt, 1e-60), 1e6)
    return float(np.sqrt(mean)), float(fdtrc(freedom, trust, distance**2 / mean))


def _test_entries(change: Matrix, sides: list[tuple[_Side, Matrix | None]]) -> tuple[Floats, float]:
    """Return each entry's change over its error, and the chance of the largest among them all."""
    from scipy.special import stdtr

    # An entry's amplitude and phase have unlike errors, so each is taken along its own change.
    along = np.exp(-1j * np.angle(change))
    variance, counts = np.zeros(change.shape), []
    for side, scatter in sides:
        if scatter is None:
            variance += (side.error or 0.0) ** 2 / change.size
        else:
            variance += np.mean((scatter * along).real ** 2, axis=0)
            counts.append(len(scatter))
    sigmas = np.abs(change) / np.sqrt(variance.clip(1e-4 * variance.mean() + 1e-24))
    if any(scatter is None and side.error for side, scatter in sides):
        return sigmas, 1.0
    return sigmas, float(4 * change.size * stdtr(min(counts) - 1, -sigmas.max()))


def _changes(
    before: Matrix, after: Matrix, sigmas: Floats, outputs: tuple[int, ...], inputs: tuple[int, ...]
) -> tuple[Change, ...]:
    order = np.argsort(-sigmas, axis=None)[:_MOST_PLACES]
    return tuple(
        Change(
            outputs[i],
            inputs[j],
            float(abs(after[i, j]) - abs(before[i, j])),
            float(np.angle(after[i, j] * before[i, j].conj())),
            float(sigmas[i, j]),
        )
        for i, j in zip(*np.unravel_index(order, sigmas.shape), strict=True)
        if sigmas[i, j] >= min(3.0, sigmas.max())
    )
