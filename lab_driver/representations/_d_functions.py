"""Single D-functions from boson polynomials: as numbers, or exactly."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lab_driver.errors import InputError
from lab_driver.representations._bosons import BosonState, Monomial, factorials
from lab_driver.representations._states import canonical_state

Rows = Sequence[Sequence[int]]


def _overlap(entries: Sequence[Sequence[Any]], row: BosonState, column: BosonState) -> Any:
    """Return ⟨row| U |column⟩ before normalization. U acts on each species by itself."""

    @cache
    def coefficient(after: tuple[int, ...], before: tuple[int, ...]) -> Any:
        """Return the share of one monomial in another, once a†_j -> Σ_i U_ij a†_i."""
        source = next((mode for mode, power in enumerate(before) if power), None)
        if source is None:
            return 1
        fewer = (*before[:source], before[source] - 1, *before[source + 1 :])
        return sum(
            entries[mode][source]
            * coefficient((*after[:mode], power - 1, *after[mode + 1 :]), fewer)
            for mode, power in enumerate(after)
            if power
        )

    # Changing one species at a time avoids pairing every term with every other.
    state: dict[Monomial, Any] = dict(column.terms)
    for species in range(len(next(iter(state)))):
        wanted: dict[Monomial, set[tuple[int, ...]]] = defaultdict(set)
        for monomial in row.terms:
            wanted[monomial[:species]].add(monomial[species])
        changed: dict[Monomial, Any] = defaultdict(int)
        for monomial, value in state.items():
            for after in wanted[monomial[:species]]:
                key = (*monomial[:species], after, *monomial[species + 1 :])
                changed[key] += value * coefficient(after, monomial[species])
        state = changed
    return sum(c * math.prod(map(factorials, m)) * state[m] for m, c in row.terms.items())


def _states(row: Rows, column: Rows, chain: Sequence[int] | None) -> list[BosonState]:
    if len(row) != len(column):
        raise InputError(f"the patterns are for {len(row)} and for {len(column)} modes")
    states = [canonical_state(pattern, chain) for pattern in (row, column)]
    return states if len({state.pattern and state.pattern[0] for state in states}) == 1 else []


def d_function(
    unitary: ArrayLike, row: Rows, column: Rows, chain: Sequence[int] | None = None
) -> complex:
    """Return one entry of a D-matrix, from two boson states alone.

    ``row`` and ``column`` are Gelfand-Tsetlin patterns, and any square matrix is taken.

    Examples
    --------
    >>> both_in_first = patterns((2,), 2)[0]
    >>> round(d_function([[0.8, 0.6], [-0.6, 0.8]], both_in_first, both_in_first).real, 6)
    0.64
    """
    matrix = np.asarray(unitary, dtype=complex)
    if matrix.shape != (len(row), len(row)) or not np.isfinite(matrix).all():
        raise InputError(f"these patterns need a finite {len(row)} × {len(row)} matrix")
    if not (states := _states(row, column, chain)):
        return 0j
    # Large irreps cancel to many digits, so the sum is taken in whole numbers.
    scale = 1 << 60
    entries = [[_Gaussian(round(z.real * scale), round(z.imag * scale)) for z in r] for r in matrix]
    total = _Gaussian(0, 0) + _overlap(entries, *states)
    norm = math.isqrt(states[0].norm_squared * states[1].norm_squared * scale**2)
    norm *= Fraction(scale) ** (sum(row[0]) - 1)  # type: ignore[assignment]
    return complex(float(total.real / Fraction(norm)), float(total.imag / Fraction(norm)))


class _Gaussian:
    """A complex number with whole parts of any size."""

    __slots__ = ("imag", "real")

    def __init__(self, real: int, imag: int) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: _Gaussian | int) -> _Gaussian:
        return _Gaussian(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: _Gaussian | int) -> _Gaussian:
        real = self.real * other.real - self.imag * other.imag
        return _Gaussian(real, self.real * other.imag + self.imag * other.real)

    __radd__, __rmul__ = __add__, __mul__


def d_polynomial(row: Rows, column: Rows, chain: Sequence[int] | None = None) -> Any:
    """Return a D-function as an exact SymPy polynomial in the symbols ``U_1_1``, ``U_1_2``, ...

    Examples
    --------
    >>> both_in_first = patterns((2,), 2)[0]
    >>> d_polynomial(both_in_first, both_in_first)
    U_1_1**2
    """
    try:
        import sympy
    except ImportError:
        raise InputError("exact polynomials need SymPy: pip install 'lab_driver[sympy]'") from None
    if not (states := _states(row, column, chain)):
        return sympy.Integer(0)
    ports = range(1, len(row) + 1)
    ring, *symbols = sympy.ring([f"U_{i}_{j}" for i in ports for j in ports], sympy.ZZ)
    entries = [symbols[start : start + len(row)] for start in range(0, len(symbols), len(row))]
    total = ring(_overlap(entries, *states)).as_expr()
    return sympy.expand(total / sympy.sqrt(states[0].norm_squared * states[1].norm_squared))
