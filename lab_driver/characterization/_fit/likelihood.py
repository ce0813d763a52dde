"""One likelihood over all data, made of parts.

A transfer model gives the amplitudes, the detectors their gains, and the overlap the strength of
the interference. Each term turns that light into a deviance, and the derivatives go back the same
way. No part knows another's parameters.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._fit.detectors import Detectors
from lab_driver.characterization._fit.information import Information, Links, Slopes, in_chunks
from lab_driver.characterization._fit.light import (
    ACCIDENTAL_SLOTS,
    Light,
    Prediction,
    Term,
    Transfer,
)
from lab_driver.characterization._fit.parameters import Link, Parameters, State
from lab_driver.characterization._overlap.overlap import Overlap


class Fit(NamedTuple):
    """A state with what it predicts. The deviance includes the priors."""

    state: State
    deviance: float
    light: Light
    predictions: tuple[Prediction, ...]
    converged: bool = True


class Likelihood:
    """The parts of a model, all made for the blocks of ``terms`` in that order."""

    def __init__(
        self, transfer: Transfer, detectors: Detectors, overlap: Overlap, terms: Sequence[Term]
    ) -> None:
        self.transfer, self.detectors, self.overlap = transfer, detectors, overlap
        self.terms = tuple(terms)
        self.blocks = [block for term in terms for block in term.blocks]
        self.parameters = Parameters([*transfer.slices, *detectors.slices, *overlap.slices])
        ends = np.cumsum([0, *(len(term.blocks) for term in terms)]).tolist()
        points = overlap.first_point
        self.spans = [
            (slice(first, last), slice(points[first], points[last]))
            for first, last in itertools.pairwise(ends)
        ]
        self._links: Links | None = None

    def with_widths(self, widths: Mapping[str, float]) -> Likelihood:
        """Return the likelihood with other priors. A width of 0 leaves a flaw out."""
        return self.with_parameters(self.parameters.with_widths(widths))

    def with_parameters(self, parameters: Parameters) -> Likelihood:
        """Return the likelihood with the same slices under any other priors."""
        changed = copy.copy(self)
        changed.parameters = parameters
        if parameters.place != self.parameters.place:
            changed._links = None
        return changed

    def with_terms(self, terms: Sequence[Term]) -> Likelihood:
        """Return the likelihood with other data or noise in the same blocks."""
        changed = copy.copy(self)
        changed.terms = tuple(terms)
        return changed

    def start(self, matrix: Matrix, known: State) -> State:
        """Return a state at this matrix, with the ``known`` values of the fitted slices."""
        free = self.parameters.place
        state = {name: each.resting for name, each in self.parameters.slices.items()}
        state |= {
            name: values
            for name, values in known.items()
            if name in free and len(values) == len(state[name])
        }
        return state | self.transfer.start(matrix, free)

    def adopt(self, state: State) -> State:
        """Return the nearest state to that of another likelihood."""
        return self.start(state["matrix"], state)

    def evaluate(self, state: State) -> Fit:
        """Return the deviance of a state, and the data that it predicts."""
        fit = self.evaluate_light(state)
        prior = self.parameters.offset(state) ** 2 @ self.parameters.precision
        return Fit(state, fit.deviance + float(prior), fit.light, fit.predictions)

    def evaluate_light(self, state: State) -> Fit:
        """Return the same without the priors."""
        light = Light(
            self.transfer.amplitudes(state),
            self.detectors.gain(state),
            self.overlap.values(state),
            *self.detectors.accidentals(state),
        )
        found = tuple(
            term.predict(light.part(*span))
            for term, span in zip(self.terms, self.spans, strict=True)
        )
        return Fit(state, sum(each.deviance for each in found), light, found)

    def block_slopes(
        self, fit: Fit, with_fisher: bool = True
    ) -> tuple[Floats, Floats, slice, Links]:
        """Return each block's score and information, the place of its gains, and the links."""
        rows = fit.light.gain.shape[1]
        features = self.overlap.features(fit.state, self.parameters.place)
        parts = [
            term.differentiate(fit.light.part(*span), found, features[span[1]], with_fisher)
            for term, found, span in zip(self.terms, fit.predictions, self.spans, strict=True)
        ]
        scores, fishers = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        basis, transfer_links = self.transfer.chain(fit.state)
        scores = _pulled_back(scores[:, None], basis)[:, 0]
        if with_fisher:
            fishers = _pulled_back_twice(fishers, basis)
        own = slice(2 * basis.shape[-1], 2 * basis.shape[-1] + rows)
        if self._links is None:
            self._links = self._joined(
                (0, transfer_links),
                (own.start, self.detectors.links()),
                (own.stop + ACCIDENTAL_SLOTS, self.overlap.links(self.parameters.place)),
            )
        return scores, fishers, own, self._links

    def slopes(self, fit: Fit, with_fisher: bool = True) -> Slopes:
        """Return the derivatives of the data's part of the log likelihood."""
        scores, fishers, own, links = self.block_slopes(fit, with_fisher)
        (slots, place, factor), parameters = links, self.parameters
        pulls = (scores[:, slots] * factor).ravel()
        score = np.asarray(np.bincount(place.ravel(), pulls, parameters.size), dtype=float)
        if parameters.local:
            score[parameters.shared :] = scores[:, own].ravel()
        blind = self.transfer.blind(fit.state) if with_fisher else np.zeros((0, 0))
        return Slopes(score, scores, fishers, links, own, blind)

    def _joined(self, *groups: tuple[int, list[Link]]) -> Links:
        place = self.parameters.place
        used = [(first, link) for first, links in groups for link in links if link.name in place]
        return Links(
            np.concatenate([first + link.slots for first, link in used]).astype(np.int64),
            np.ascontiguousarray(
                np.hstack([place[each.name].start + each.place for _, each in used]), np.int64
            ),
            np.ascontiguousarray(np.hstack([link.factor for _, link in used]), float),
        )

    def score(self, fit: Fit, slopes: Slopes) -> Floats:
        """Return the score of the data and the priors together."""
        return slopes.score - self.parameters.precision * self.parameters.offset(fit.state)

    def information(self, fit: Fit) -> Information:
        """Return the information at a fit."""
        return Information(self.slopes(fit), self.parameters)

    def shaping(self, steps: Floats) -> dict[str, Floats]:
        """Return those parts of a step, or of a stack of steps, that change the matrix."""
        place = self.parameters.place
        return {name: steps[..., place[name]] for name in self.transfer.shaping if name in place}

    @property
    def shaping_size(self) -> int:
        """How many parameters change the matrix. They are the first ones."""
        place = self.parameters.place
        return max(place[name].stop for name in self.transfer.shaping if name in place)

    def moved(self, state: State, step: Floats) -> State:
        """Return the state after a step."""
        return self.parameters.moved(state, step) | self.transfer.moved(state, self.shaping(step))


def _pulled_back(rows: Floats, basis: Floats) -> Floats:
    """Return derivatives by each photon's coordinates, in place of those by its amplitudes."""
    width, count = basis.shape[-2:]
    found = np.empty((*rows.shape[:2], rows.shape[2] + 2 * (count - width)))
    found[:, :, :count] = rows[:, :, :width] @ basis[:, 0]
    found[:, :, count : 2 * count] = rows[:, :, width : 2 * width] @ basis[:, -1]
    found[:, :, 2 * count :] = rows[:, :, 2 * width :]
    return found


def _pulled_back_twice(fishers: Floats, basis: Floats) -> Floats:
    """Do that on both sides of each block's information, in place if its size stays."""
    side = fishers.shape[1] + 2 * (basis.shape[-1] - basis.shape[-2])
    found = fishers if side == fishers.shape[1] else np.empty((len(fishers), side, side))
    for chunk in in_chunks(len(fishers), side**2):
        own = basis[chunk] if len(basis) > 1 else basis
        found[chunk] = _pulled_back(_pulled_back(fishers[chunk], own).swapaxes(1, 2), own)
    return found
