"""Where partly distinguishable photons go.

Give output i a variable x_i. The probabilities are the coefficients of the permanent of
G ∘ (Σ_i x_i u_i* u_iᵀ), where u_i holds each photon's amplitude to reach that output. Lost photons,
and those in outputs that nobody watches, share one more variable.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Indices, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._limits import MAX_SECONDS, afford, as_matrix
from lab_driver.multiphoton._permanent import permanent, sign_patterns

MOST_GAIN = 1 + 1e-6

_TOLERANCE = 1e-7


def checked_ports(given: Sequence[int], count: int, name: str) -> list[int]:
    """Return ports, or refuse those that a matrix lacks."""
    if not all(isinstance(port, Integral) and 0 <= port < count for port in given):
        raise InputError(f"{name} must be ports from 0 to {count - 1}, not {list(given)}")
    return [int(port) for port in given]


def _transmission(given: ArrayLike | None, count: int) -> NDArray[np.float64]:
    values = np.asarray(1.0 if given is None else given, dtype=float)
    if values.shape not in ((), (count,)) or not ((values >= 0) & (values <= 1)).all():
        raise InputError(f"a transmission is from 0 to 1: one for all, or one for each of {count}")
    return np.sqrt(values) * np.ones(count)


class Photons:
    """Photons at the inputs of a lossy interferometer, checked.

    Attributes
    ----------
    amplitudes : ndarray
        From each photon (column) to each output (row).
    gram : ndarray
    """

    def __init__(
        self,
        unitary: ArrayLike,
        inputs: Sequence[int],
        gram: ArrayLike | None,
        input_transmission: ArrayLike | None = None,
        output_transmission: ArrayLike | None = None,
        all_arrive: bool = False,
    ) -> None:
        matrix = as_matrix(unitary, "the unitary", square=False)
        ports = np.array(checked_ports(inputs, matrix.shape[1], "inputs"), dtype=int)
        count = len(ports)
        self.gram = np.ones((count, count), complex) if gram is None else as_matrix(gram, "gram")
        if len(self.gram) != count:
            raise InputError(f"gram must be {count} × {count}, with a row for each photon")
        if count and (
            np.abs(self.gram - self.gram.conj().T).max() > _TOLERANCE
            or np.abs(self.gram.diagonal() - 1).max() > _TOLERANCE
            or np.linalg.eigvalsh(self.gram)[0] < -_TOLERANCE
        ):
            raise InputError(
                "gram must be Hermitian and positive semidefinite, with 1 on its diagonal"
            )
        gain = np.linalg.norm(matrix[:, np.unique(ports)], 2) if count else 0.0
        if gain > MOST_GAIN and not all_arrive:
            raise InputError(f"the matrix is not unitary: it amplifies by {gain:.6g}")
        into = _transmission(input_transmission, matrix.shape[1])
        out_of = _transmission(output_transmission, len(matrix))
        self.amplitudes = (out_of[:, None] * matrix * into)[:, ports]
        # The overlaps of the photons' paths, summed over every fate that is counted.
        self._all_fates, self._all_arrive = ports[:, None] == ports, all_arrive
        if all_arrive:
            self.amplitudes /= np.linalg.norm(self.amplitudes, axis=0).clip(1e-300)
            self._all_fates = self.amplitudes.conj().T @ self.amplitudes

    @cached_property
    def norm(self) -> float:
        """The weight of all outcomes together, which is above 1 if photons share a port."""
        if self._all_arrive:
            if (weight := permanent(self.gram * self._all_fates).real) < _TOLERANCE:
                raise InputError("this matrix never lets all of these photons through")
            return weight
        groups = np.unique(self._all_fates, axis=0) if len(self.gram) else ()
        return math.prod(permanent(self.gram[np.ix_(group, group)]).real for group in groups)

    def terms(self, outputs: Sequence[int] | None) -> Matrix:
        """Return the matrix of each watched output, and last that of all other fates."""
        rows = self.amplitudes
        if outputs is not None:
            if len(set(outputs)) < len(outputs):
                raise InputError(f"outputs lists a port twice: {list(outputs)}")
            rows = rows[checked_ports(outputs, len(rows), "outputs")]
        watched = rows.conj()[:, :, None] * rows[:, None, :]
        return self.gram * np.concatenate([watched, [self._all_fates - watched.sum(axis=0)]])


@lru_cache(maxsize=64)
def _monomials(variables: int, degree: int) -> tuple[Indices, Indices]:
    """Return the monomials of a degree as sorted variables, and where x_v takes those below."""
    if degree == 0:
        return np.zeros((1, 0), dtype=np.int64), np.zeros((variables, 0), dtype=np.int64)
    lower, size = _monomials(variables, degree - 1)[0], math.comb(variables + degree - 1, degree)
    ranks = np.array([[math.comb(v + k, k + 1) for v in range(variables)] for k in range(degree)])
    monomials, raised = np.empty((size, degree), dtype=np.int64), []
    for variable in range(variables):
        grown = np.sort(np.column_stack([lower, np.full(len(lower), variable)]), axis=1)
        raised.append(ranks[np.arange(degree), grown].sum(axis=1))
        monomials[raised[-1]] = grown
    return monomials, np.array(raised)


@lru_cache(maxsize=128)
def _subsets(count: int, size: int) -> tuple[Indices, Indices]:
    """Return the subsets of a size, and which smaller one is left when each member is dropped."""
    smaller = {s: k for k, s in enumerate(itertools.combinations(range(count), size - 1))}
    subsets = list(itertools.combinations(range(count), size))
    dropped = [[smaller[s[:k] + s[k + 1 :]] for k in range(size)] for s in subsets]
    return np.array(subsets), np.array(dropped)


def coefficients(
    terms: Matrix, max_seconds: float = MAX_SECONDS
) -> tuple[Indices, NDArray[np.float64]]:
    """Return the monomials of per(Σ_v x_v terms[v]), and their coefficients."""
    variables, count = terms.shape[:2]
    sizes = [math.comb(count, k) * math.comb(variables + k - 1, k) for k in range(count + 1)]
    job = f"the distribution of {count} photons over {variables} modes"
    memory = 16 * count * max(sizes) + (200 + 16 * variables) * sizes[-1]
    afford(job, 20 * variables * count * sum(sizes[:-1]) + 5000 * sizes[-1], memory, max_seconds)
    # Row by row, keeping one polynomial for each set of columns used so far.
    partial = np.ones((1, 1), dtype=complex)
    for row in range(count):
        (subsets, dropped), (monomials, raised) = (
            _subsets(count, row + 1),
            _monomials(variables, row + 1),
        )
        before, partial = partial[dropped], np.zeros((len(subsets), len(monomials)), dtype=complex)
        for variable in range(variables):
            partial[:, raised[variable]] += (terms[variable, row][subsets][:, None] @ before)[:, 0]
    return _monomials(variables, count)[0], partial[0].real.clip(0)


def distribution(
    unitary: ArrayLike,
    inputs: Sequence[int],
    gram: ArrayLike | None = None,
    *,
    outputs: Sequence[int] | None = None,
    input_transmission: ArrayLike | None = None,
    output_transmission: ArrayLike | None = None,
    clicks: bool = False,
    all_arrive: bool = False,
    max_seconds: float = MAX_SECONDS,
) -> dict[tuple[int, ...], float]:
    """Return the probability of every outcome, keyed by the photons in each output.

    Parameters
    ----------
    unitary : array_like
        ``U[output, input]``. It may hold losses.
    inputs : sequence of int
        The port of each photon, counted from 0. Photons may share one.
    gram : array_like, optional
        ``gram[k, l]`` is ⟨φ_k|φ_l⟩; see `gram_matrix`. By default the photons are identical.
    outputs : sequence of int, optional
        Give the marginal over these outputs alone.
    input_transmission, output_transmission : float or array_like, optional
        The share of the light that each port passes.
    clicks : bool
        The detectors tell only whether light came, so the keys hold 0 and 1.
    all_arrive : bool
        Give the probabilities among the trials in which no photon is lost. They do not depend on
        the scale of the matrix, nor on the inputs' losses.
    max_seconds : float
        A larger job is refused at once.

    Examples
    --------
    Two identical photons leave an even splitter together.

    >>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
    >>> chances = distribution(splitter, [0, 1])
    >>> round(chances[2, 0], 6), round(chances[1, 1], 6)
    (0.5, 0.0)
    """
    photons = Photons(unitary, inputs, gram, input_transmission, output_transmission, all_arrive)
    terms = photons.terms(outputs)
    watched = len(terms) - 1
    lossless = np.abs(terms[-1]).max(initial=0) < 1e-12 and watched > 0
    monomials, values = coefficients(terms[: watched + (not lossless)], max_seconds)
    counts = np.zeros((len(monomials), watched + 1), dtype=np.int64)
    for column in monomials.T:
        counts[np.arange(len(counts)), column] += 1
    keys = map(tuple, counts[:, :watched].clip(0, 1 if clicks else None).tolist())
    pairs = zip(keys, (values / photons.norm).tolist(), strict=True)
    if not clicks:
        return dict(pairs)
    merged: dict[tuple[int, ...], float] = defaultdict(float)
    for key, value in pairs:
        merged[key] += value
    return dict(merged)


def as_outcome(outcome: Sequence[int], outputs: int) -> list[int]:
    """Return the photons in each output, checked."""
    if len(outcome) != outputs or not all(isinstance(n, Integral) and n >= 0 for n in outcome):
        raise InputError(
            f"an outcome is a photon number for each of {outputs} outputs, not {outcome}"
        )
    return [int(count) for count in outcome]


def probability(
    unitary: ArrayLike,
    inputs: Sequence[int],
    outcome: Sequence[int],
    gram: ArrayLike | None = None,
    *,
    outputs: Sequence[int] | None = None,
    input_transmission: ArrayLike | None = None,
    output_transmission: ArrayLike | None = None,
    clicks: bool = False,
    all_arrive: bool = False,
    max_seconds: float = MAX_SECONDS,
) -> float:
    """Return one entry of `distribution`, at far less cost than all of them.

    Parameters
    ----------
    outcome : sequence of int
        The number of photons in each output.
    unitary, inputs, gram, outputs, input_transmission, output_transmission
        As for `distribution`.
    clicks, all_arrive, max_seconds
        As for `distribution`.

    Examples
    --------
    Photons that do not overlap leave an even splitter apart half of the time.

    >>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
    >>> round(probability(splitter, [0, 1], [1, 1], gram=[[1, 0], [0, 1]]), 6)
    0.5
    """
    photons = Photons(unitary, inputs, gram, input_transmission, output_transmission, all_arrive)
    terms, count = photons.terms(outputs), len(photons.gram)
    counts = as_outcome(outcome, len(terms) - 1)
    lost, job = count - sum(counts), f"an outcome of {count} photons"
    if lost < 0 or (clicks and max(counts, default=0) > 1):
        return 0.0
    if clicks:
        lit = terms[np.flatnonzero(counts)]
        afford(job, (count << count + len(lit)) + (10**5 << len(lit)), 0, max_seconds)
        total = (
            sum(
                (-1) ** (len(lit) - sum(kept)) * permanent(terms[-1] + lit[list(kept)].sum(axis=0))
                for kept in itertools.product((True, False), repeat=len(lit))
            )
            if len(lit)
            else permanent(terms[-1])
        )
        return max(total.real, 0.0) / photons.norm
    norm = photons.norm * math.prod(map(math.factorial, (*counts, lost)))
    if lost == 0 and (photons.gram == 1).all():
        rows = photons.amplitudes[slice(None) if outputs is None else list(outputs)]
        return abs(permanent(np.repeat(rows, counts, axis=0), max_seconds=max_seconds)) ** 2 / norm
    afford(job, (count << 2 * count) // 4 + (10**5 << count), 0, max_seconds)
    chosen = np.repeat(terms, [*counts, lost], axis=0)
    # Glynn's signs pick out the term that holds each photon's fate once.
    signs, parity = sign_patterns(count)
    total = sum(
        p * permanent(np.tensordot(s, chosen, 1)) for s, p in zip(signs, parity, strict=True)
    )
    return float(max(total.real, 0.0) / len(signs) / norm)
