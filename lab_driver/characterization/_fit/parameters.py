"""The parameters of a fit, as named slices of one vector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Indices

# The values of every slice by its name, and whatever else a transfer model keeps.
State = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Slice:
    """Parameters of one meaning, under a Gaussian prior.

    Attributes
    ----------
    width : float or ndarray
        The prior's standard deviation. At 0 the slice is not fitted, and rests at its centre.
    centre : float, ndarray or None
        None for a prior that pulls nowhere, and only bounds the error bars of what no count sees.
    stride : float
        The longest step.
    typical : float
        Above 0 it marks a flaw, whose width the data decide; it is that of an ordinary bench.
    local : bool
        Whether each block has its own share of the slice, which is then eliminated block by block.
    alike : bool
        Whether the parameters are directions in one space, and are to be damped alike.
    """

    name: str
    size: int
    width: float | Floats
    centre: float | Floats | None = 0.0
    lower: float | Floats = -np.inf
    upper: float | Floats = np.inf
    stride: float = np.inf
    typical: float = 0.0
    local: bool = False
    alike: bool = False

    @property
    def resting(self) -> Floats:
        """The values at the centre of the prior."""
        return np.zeros(self.size) + (0.0 if self.centre is None else self.centre)


class Link(NamedTuple):
    """How a slice moves what the blocks see.

    In each block, the quantity ``slots[k]`` changes by ``factor[block, k]`` times the slice's
    parameter ``place[block, k]``.
    """

    name: str
    slots: Indices
    place: Indices
    factor: Floats


class Parameters:
    """Some slices. Those that are fitted have a ``place`` in the vector, the local one last."""

    def __init__(self, slices: Iterable[Slice]) -> None:
        self.slices = {each.name: each for each in slices if each.size}
        free = [each for each in self.slices.values() if np.ndim(each.width) or each.width]
        free.sort(key=lambda each: each.local)
        ends = np.cumsum([each.size for each in free]).tolist()
        self.place = {
            each.name: slice(end - each.size, end) for each, end in zip(free, ends, strict=True)
        }
        self.size = ends[-1]
        self.local = free[-1].name if free[-1].local else None
        self.shared = self.size - free[-1].local * free[-1].size
        columns = np.zeros((6, self.size))
        width, self.anchored, self.centre, self.lower, self.upper, self.stride = columns
        for each in free:
            anchor = (0.0, 0.0) if each.centre is None else (1.0, each.centre)
            values = (each.width, *anchor, each.lower, each.upper, each.stride)
            for column, value in zip(columns, values, strict=True):
                column[self.place[each.name]] = value
        self.precision = width**-2

    @property
    def widths(self) -> dict[str, float]:
        """The width of each flaw."""
        return {n: float(each.width) for n, each in self.slices.items() if each.typical}

    def with_widths(self, widths: Mapping[str, float]) -> Parameters:
        """Return the parameters with other priors."""
        return Parameters(
            replace(each, width=widths[name]) if name in widths else each
            for name, each in self.slices.items()
        )

    def vector(self, state: State) -> Floats:
        """Return the fitted values of a state."""
        return np.concatenate([state[name] for name in self.place])

    def offset(self, state: State) -> Floats:
        """Return how far each value lies from the centre that pulls at it."""
        return (self.vector(state) - self.centre) * self.anchored

    def moved(self, state: State, step: Floats) -> State:
        """Return the state after a step, within the bounds."""
        values = self.vector(state) + np.minimum(np.maximum(step, -self.stride), self.stride)
        values = np.minimum(np.maximum(values, self.lower), self.upper)
        return state | {name: values[place] for name, place in self.place.items()}

    def pinned(self, state: State, score: Floats) -> Indices:
        """Return the parameters that rest on a bound, and are pushed against it."""
        values = self.vector(state)
        return np.flatnonzero(np.where(score < 0, values <= self.lower, values >= self.upper))
