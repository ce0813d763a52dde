"""The Fisher information of all parameters, put together from that of the blocks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lab_driver._compiled import compiled
from lab_driver._types import Floats, Indices
from lab_driver.characterization._fit.parameters import Parameters

_compiled = compiled(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_MOST_JOINT_LOCALS = 300


class Links(NamedTuple):
    """The links of all shared slices side by side, with their places in the whole vector."""

    slots: Indices
    place: Indices
    factor: Floats


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of the data's log likelihood, without the priors.

    Attributes
    ----------
    score : ndarray
        By all parameters.
    scores, fishers : ndarray
        By block, over the quantities that ``links`` lead to.
    own : slice
        Those of the quantities that a local slice moves.
    blind : ndarray
        Steps of the first parameters that change nothing.
    """

    score: Floats
    scores: Floats
    fishers: Floats
    links: Links
    own: slice
    blind: Floats


@_compiled
def scatter(fishers: Floats, links: Links, size: int) -> Floats:
    """Add up the blocks' information, over the shared parameters."""
    slots, place, factor = links
    total = np.zeros((size, size))
    for block in range(len(fishers)):
        for row in range(len(slots)):
            if factor[block, row] != 0:
                source, target = fishers[block, slots[row]], total[place[block, row]]
                for column in range(len(slots)):
                    both = factor[block, row] * factor[block, column]
                    target[place[block, column]] += both * source[slots[column]]
    return total


@_compiled
def _gather(covariance: Floats, links: Links, quantities: int) -> Floats:
    slots, place, factor = links
    found = np.zeros((len(place), quantities, quantities))
    for block in range(len(place)):
        for row in range(len(slots)):
            if factor[block, row] != 0:
                source, target = covariance[place[block, row]], found[block, slots[row]]
                for column in range(len(slots)):
                    both = factor[block, row] * factor[block, column]
                    target[slots[column]] += both * source[place[block, column]]
    return found


class Information:
    """The information of the data and the priors.

    Local parameters are eliminated first, so that ``fisher`` spans the shared ones alone: at 32
    ports they would more than double its side.
    """

    def __init__(self, slopes: Slopes, parameters: Parameters) -> None:
        self.slopes, self.parameters = slopes, parameters
        size, fishers = parameters.shared, slopes.fishers
        if parameters.local:
            fishers = self._eliminate()
        self.fisher = scatter(fishers, slopes.links, size)
        # Rounding can leave a little less than nothing where brightness or couplings took it all.
        self.stiffen(slice(size), -self.fisher.diagonal().clip(None, 0))
        first = slice(slopes.blind.shape[1])
        # Any stiffness along a step that changes nothing is as good as another.
        stiffness = self.fisher.diagonal()[first].mean()
        self.fisher[first, first] += (stiffness * slopes.blind.T) @ slopes.blind
        self.stiffen(slice(size), parameters.precision[:size] + 1e-13 * self.fisher.diagonal())

    def _eliminate(self) -> Floats:
        from scipy.sparse import csc_array

        fishers, own, (slots, place, factor) = (
            self.slopes.fishers,
            self.slopes.own,
            self.slopes.links,
        )
        size, count = self.parameters.shared, own.stop - own.start
        prior = self.parameters.precision[size:].reshape(-1, 1, count) * np.eye(count)
        self._local_covariance = np.linalg.inv(fishers[:, own, own] + prior)
        # How the best local values follow each quantity, and so each shared parameter.
        self._follow = self._local_covariance @ fishers[:, own]
        values = self._follow[:, :, slots] * factor[:, None]
        rows = np.repeat(place, count, axis=0).ravel()
        starts = np.arange(0, values.size + 1, len(slots))
        self._coupling = csc_array((values.ravel(), rows, starts), (size, len(starts) - 1))
        return fishers - fishers[:, :, own] @ self._follow

    def stiffen(self, place: slice | Indices, amount: float | Floats) -> None:
        """Add to the diagonal."""
        np.einsum("ii->i", self.fisher)[place] += amount

    def _reduced(self, score: Floats) -> Floats:
        size = self.parameters.shared
        if not self.parameters.local:
            return score
        return score[..., :size] - (self._coupling @ score[..., size:].T).T

    def _completed(self, step: Floats, score: Floats) -> Floats:
        if not self.parameters.local:
            return step
        own = score[..., self.parameters.shared :]
        by_block = own.reshape(*own.shape[:-1], len(self._follow), -1, 1)
        local = (self._local_covariance @ by_block).reshape(own.shape)
        return np.concatenate([step, local - (self._coupling.T @ step.T).T], axis=-1)

    @cached_property
    def _scale(self) -> Floats:
        scale = self.fisher.diagonal().copy()
        for name, place in self.parameters.place.items():
            if self.parameters.slices[name].alike:
                scale[place] = scale[place].mean()
        return scale

    def damped_step(self, score: Floats, damping: float) -> tuple[Floats, float] | None:
        """Return a step and the fall in deviance that it promises, or None if there is none."""
        damped = self.fisher.copy()
        damped.flat[:: len(damped) + 1] += damping * self._scale
        _, shared, failed = lapack.dposv(damped.T, self._reduced(score), overwrite_a=True)
        if failed:
            return None
        step = self._completed(shared, score / (1 + damping))
        return step, float(step @ score + damping * shared @ (self._scale * shared))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the shared parameters."""
        return invert(self.fisher)

    def solve(self, score: Floats) -> Floats:
        """Return the Newton step for a score, or for a stack of them."""
        return self._completed(self._reduced(score) @ self.covariance, score)

    def by_block(self, form: Floats) -> Floats:
        """Carry a covariance of the shared parameters over to each block's quantities."""
        found = _gather(form, self.slopes.links, self.slopes.scores.shape[1])
        if self.parameters.local:
            found[:, self.slopes.own] -= self._follow @ found
            found[:, :, self.slopes.own] -= found @ self._follow.swapaxes(1, 2)
        return found

    @cached_property
    def leverage(self) -> Floats:
        """How many parameters each quantity of each block has paid for."""
        spread = self.by_block(self.covariance)
        if self.parameters.local:
            spread[:, self.slopes.own, self.slopes.own] += self._local_covariance
        return np.einsum("bij,bij->bi", self.slopes.fishers, spread)

    def covariance_of(self, name: str) -> Floats:
        """Return a slice's covariance as a stack of diagonal blocks: one, unless it is large."""
        place = self.parameters.place[name]
        if name != self.parameters.local:
            return self.covariance[None, place, place]
        blocks, count, quantities = self._follow.shape
        if blocks * count > _MOST_JOINT_LOCALS:
            spread = _gather(self.covariance, self.slopes.links, quantities)
            return self._local_covariance + self._follow @ spread @ self._follow.swapaxes(1, 2)
        coupling = self._coupling.toarray()
        joint = coupling.T @ self.covariance @ coupling
        each = np.arange(blocks)
        joint.reshape(blocks, count, blocks, count)[each, :, each] += self._local_covariance
        return joint[None]

    def reduced_fishers(self) -> Floats:
        """Return each block's information, less what its local parameters take."""
        fishers = self.slopes.fishers
        if not self.parameters.local:
            return fishers
        return fishers - fishers[:, :, self.slopes.own] @ self._follow


def invert(fisher: Floats) -> Floats:
    """Return the inverse of an information matrix whose parameters have any units."""
    scale = fisher.diagonal() ** -0.5
    unit = fisher * scale
    unit *= scale[:, None]
    factor, failed = lapack.dpotrf(unit.T, overwrite_a=True)
    if failed:
        # A direction that rounding has lost is unknown, and must not pass for a known one.
        values, vectors = np.linalg.eigh(fisher * scale * scale[:, None])
        inverse = vectors / np.abs(values).clip(1e-14) @ vectors.T
    else:
        inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
        inverse += inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
    inverse *= scale
    inverse *= scale[:, None]
    return np.asarray(inverse, dtype=float)
