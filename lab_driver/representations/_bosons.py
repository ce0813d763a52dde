"""Polynomials in creation operators a†[mode, species], with exact whole coefficients."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from lab_driver.errors import InputError
from lab_driver.representations._patterns import Pattern

# For each species, the power of each mode's operator.
Monomial = tuple[tuple[int, ...], ...]
Polynomial = Mapping[Monomial, int]

_MOST_TERMS = 300_000


@dataclass(frozen=True, eq=False)
class BosonState:
    """The state ``Σ terms[monomial] × monomial |0⟩ / √norm_squared``.

    Attributes
    ----------
    terms : mapping
        ``monomial[species][mode]`` is the power of that creation operator.
    pattern : tuple of rows, optional
        The Gelfand-Tsetlin pattern of a canonical state.
    """

    terms: Polynomial
    pattern: Pattern | None = None

    @cached_property
    def norm_squared(self) -> int:
        """The squared norm of the polynomial."""
        return inner(self.terms, self.terms)

    @property
    def occupations(self) -> tuple[int, ...]:
        """The number of photons in each mode."""
        return occupations(self.terms)

    def __str__(self) -> str:
        def written(monomial: Monomial) -> str:
            return "".join(
                f" a[{mode},{species}]" + f"^{power}" * (power > 1)
                for species, powers in enumerate(monomial, 1)
                for mode, power in enumerate(powers, 1)
                if power
            )

        terms = sorted(self.terms.items(), reverse=True)
        return f"({' '.join(f'{c:+d}{written(m)}' for m, c in terms)}) / √{self.norm_squared}"


def occupations(state: Polynomial) -> tuple[int, ...]:
    """Return the photons in each mode of a state of one weight."""
    return tuple(map(sum, zip(*next(iter(state)), strict=True)))


@lru_cache(maxsize=1 << 16)
def factorials(powers: tuple[int, ...]) -> int:
    """Return the squared norm of one species' monomial."""
    return math.prod(map(math.factorial, powers))


def inner(left: Polynomial, right: Polynomial) -> int:
    """Return the inner product."""
    shared = left.keys() & right.keys()
    return sum(left[m] * right[m] * math.prod(map(factorials, m)) for m in shared)


def _collected(terms: Iterable[tuple[Monomial, int]]) -> Polynomial:
    total: dict[Monomial, int] = defaultdict(int)
    for monomial, coefficient in terms:
        total[monomial] += coefficient
        if len(total) > _MOST_TERMS:
            raise InputError(
                f"this boson polynomial has over {_MOST_TERMS} terms; d_matrix needs none"
            )
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def combine(parts: Iterable[tuple[int, Polynomial]]) -> Polynomial:
    """Return a linear combination, divided by its coefficients' common factor."""
    total = _collected((m, factor * c) for factor, part in parts for m, c in part.items())
    common = math.gcd(*total.values())
    return {monomial: coefficient // common for monomial, coefficient in total.items()}


def move(state: Polynomial, to: int, source: int) -> Polynomial:
    """Apply C[to, source], which takes one photon of any species from one mode to another."""

    def moved(monomial: Monomial, species: int) -> Monomial:
        powers = list(monomial[species])
        powers[source] -= 1
        powers[to] += 1
        return (*monomial[:species], tuple(powers), *monomial[species + 1 :])

    return _collected(
        (moved(monomial, species), coefficient * powers[source])
        for monomial, coefficient in state.items()
        for species, powers in enumerate(monomial)
        if powers[source]
    )


def highest_weight_state(row: tuple[int, ...]) -> Polynomial:
    """Return the product of leading determinants, one for each column of the Young diagram."""
    modes, species = len(row), max(sum(part > 0 for part in row), 1)
    state: Polynomial = {((0,) * modes,) * species: 1}
    if species > 8:
        raise InputError(f"a determinant of {species} species has too many terms; use d_matrix")
    for column in range(row[0]):
        height = sum(part > column for part in row)
        signs = {
            order: (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
            for order in itertools.permutations(range(height))
        }
        state = _collected(
            (_created(monomial, order), sign * coefficient)
            for monomial, coefficient in state.items()
            for order, sign in signs.items()
        )
    return state


def _created(monomial: Monomial, modes: tuple[int, ...]) -> Monomial:
    grown = ((*p[:k], p[k] + 1, *p[k + 1 :]) for p, k in zip(monomial, modes, strict=False))
    return (*grown, *monomial[len(modes) :])
