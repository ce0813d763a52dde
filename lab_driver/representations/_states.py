"""Basis sets and canonical basis states, as exact boson polynomials.

Dhand, Sanders and de Guise, J. Math. Phys. 56, 111705 (2015). The lowering operators that build
one state alone are those of Nagel and Moshinsky, J. Math. Phys. 6, 682 (1965).
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from functools import lru_cache

from lab_driver.errors import InputError
from lab_driver.representations._bosons import (
    BosonState,
    Polynomial,
    combine,
    highest_weight_state,
    inner,
    move,
    occupations,
)
from lab_driver.representations._patterns import Pattern, as_pattern, dimension, top_row

Weight = tuple[int, ...]

_MOST_EXACT_STATES = 3000


def _start(partition: Iterable[int], modes: int) -> Polynomial:
    row = top_row(partition, modes)
    if (size := dimension(row, modes)) > _MOST_EXACT_STATES:
        raise InputError(
            f"this irrep has {size} states, over the limit of {_MOST_EXACT_STATES} for building "
            "all exactly; canonical_state builds one alone"
        )
    return highest_weight_state(row)


def _remainder(state: Polynomial, others: Iterable[Polynomial]) -> Polynomial:
    """Return the part of a state that is orthogonal to some orthogonal others."""
    for other in others:
        if overlap := inner(other, state):
            state = combine([(inner(other, other), state), (-overlap, other)])
    return state


def _search(highest: Polynomial, modes: int) -> dict[Weight, list[Polynomial]]:
    """Walk down the irrep's graph breadth first, keeping each state that is independent."""
    sets: dict[Weight, list[Polynomial]] = defaultdict(list, {occupations(highest): [highest]})
    queue = deque([highest])
    while queue:
        current = queue.popleft()
        for mode in range(modes - 1):
            if lowered := move(current, mode + 1, mode):
                known = sets[occupations(lowered)]
                if fresh := combine([(1, _remainder(lowered, known))]):
                    known.append(fresh)
                    queue.append(fresh)
    return sets


def basis_sets(partition: Iterable[int], modes: int) -> dict[Weight, list[BosonState]]:
    """Return states that span each weight of an irrep, found from the highest-weight state.

    A weight is given as the number of photons in each mode.

    Examples
    --------
    >>> len(basis_sets((2, 1), 3)[1, 1, 1])
    2
    """
    sets = _search(_start(partition, modes), modes)
    return {weight: [BosonState(state) for state in states] for weight, states in sets.items()}


def _raised(state: Polynomial, modes: int) -> Polynomial:
    """Apply the simple raising operators of the first modes, until none gives anything."""
    while True:
        higher = (move(state, mode, mode + 1) for mode in range(modes - 1))
        if not (step := next(filter(None, higher), None)):
            return state
        state = combine([(1, step)])


def _reduce(highest: Polynomial, modes: int) -> list[tuple[Pattern, Polynomial]]:
    """Split an irrep of the first modes into irreps of one mode fewer, and so on down."""
    row = occupations(highest)[:modes]
    if modes == 1:
        return [((row,), highest)]
    sets = _search(highest, modes)
    taken: dict[Weight, list[Polynomial]] = defaultdict(list)
    found: list[tuple[Pattern, Polynomial]] = []
    while True:
        vertex = max(sets, key=lambda weight: len(sets[weight]) - len(taken[weight]))
        left = (_remainder(state, taken[vertex]) for state in sets[vertex])
        if not (state := next(filter(None, left), None)):
            return found
        for pattern, member in _reduce(_raised(state, modes - 1), modes - 1):
            taken[occupations(member)].append(member)
            found.append(((row, *pattern), member))


def _finished(state: Polynomial, pattern: Pattern, chain: Sequence[int] | None) -> BosonState:
    """Give a state the sign that makes raising it positive, and put it on the chain's modes."""
    modes = len(pattern)
    order = list(range(modes) if chain is None else chain)
    if sorted(order) != list(range(modes)):
        raise InputError(f"a chain lists the modes 0 to {modes - 1}, each once, not {chain}")
    top = _raised(state, modes)
    sign, place = 1 if top[max(top)] > 0 else -1, [order.index(mode) for mode in range(modes)]
    terms = {
        tuple(tuple(powers[k] for k in place) for powers in monomial): sign * coefficient
        for monomial, coefficient in state.items()
    }
    return BosonState(terms, pattern)


def canonical_states(
    partition: Iterable[int], modes: int, chain: Sequence[int] | None = None
) -> list[BosonState]:
    """Return the canonical basis of an irrep, in the order of `patterns`.

    The matrix elements of the simple raising operators are not negative.

    Parameters
    ----------
    partition : sequence of int
    modes : int
    chain : sequence of int, optional
        The subgroup U(k) acts on the first k modes listed. By default they are in order.

    Examples
    --------
    >>> len(canonical_states((2, 1), 3))
    8
    """
    found = sorted(_reduce(_start(partition, modes), modes), key=lambda item: item[0], reverse=True)
    return [_finished(state, pattern, chain) for pattern, state in found]


def canonical_state(
    pattern: Sequence[Sequence[int]], chain: Sequence[int] | None = None
) -> BosonState:
    """Return one canonical state, without building the rest of its irrep.

    Examples
    --------
    >>> canonical_state(patterns((2, 1), 3)[2]).pattern == patterns((2, 1), 3)[2]
    True
    """
    rows = as_pattern(pattern)
    return _finished(_lowered_to(rows), rows, chain)


@lru_cache(maxsize=512)
def _lowered_to(pattern: Pattern) -> Polynomial:
    state = highest_weight_state(pattern[0])
    for above, below in itertools.pairwise(pattern):
        for mode, part in enumerate(below):
            for _ in range(above[mode] - part):
                state = _lower(state, mode, len(below))
    return state


def _lower(state: Polynomial, mode: int, last: int) -> Polynomial:
    """Move a photon from ``mode`` to ``last``, and stay highest for the modes before ``last``."""
    hooks = [count - k for k, count in enumerate(occupations(state))]
    # ways[k] sums over every chain of hops from k to last, with a factor for each mode skipped.
    ways: dict[int, list[tuple[int, Polynomial]]] = {last: [(1, state)]}
    for start in range(last - 1, mode - 1, -1):
        ways[start] = [
            (factor * math.prod(hooks[mode] - hooks[k] for k in range(start + 1, stop)), hopped)
            for stop in range(start + 1, last + 1)
            for factor, part in ways[stop]
            if (hopped := move(part, stop, start))
        ]
    return combine(ways[mode])
