"""A matrix between waveplates, whose zeros and retardances are fitted with it.

A detector's amplitude is a · T · s, with s the state that the input's plates prepare and a the one
that the output's plates look for.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._data.blocks import Block
from lab_driver.characterization._fit.detectors import Outputs
from lab_driver.characterization._fit.parameters import Link, Slice, State
from lab_driver.characterization._measurements import Beam, Scan
from lab_driver.characterization._polarization.problem import optics_of
from lab_driver.characterization._transfer.matrix import FreeMatrix, real_form
from lab_driver.optics._internal import Symmetry

_ZERO_WIDTH_RAD = np.radians(3.0)
_RETARDANCE_WIDTH = 0.03
# How well a lab knows those zeros that no count can check.
FRAME_WIDTH_RAD = np.radians(1.0)
_PLATE_SLICES = ("plate_zero", "port_turn", "plate_retardance")


class Plates:
    """The beams of some blocks: two sources and all detectors in each, with their plates.

    Turning a half-wave plate by φ/2, and the plates between it and the device by φ, only turns that
    port's H and V. No count tells that from a turn of the device. Those combinations of the zeros
    are the slice "port_turn", which goes into the systematic error; the rest are "plate_zero".

    Attributes
    ----------
    names : list of str
    path : ndarray, shape (blocks, beams)
    """

    def __init__(self, blocks: Sequence[Block], stacks: Sequence[tuple[Beam, bool]]) -> None:
        self.names = sorted({plate.name for beam, _ in stacks for plate in beam.plates})
        settings = map(optics_of, blocks)
        beams = [(each.sources[0], each.sources[-1], *each.detectors) for each in settings]
        self.path = np.array([[beam.path for beam in row] for row in beams])
        self._axis = np.eye(2)[[[beam.axis for beam in row] for row in beams]]
        depth = max(1, *(len(beam.plates) for row in beams for beam in row))
        # Places without a plate hold one of no retardance.
        self._which = np.zeros((depth, *self.path.shape, len(self.names)))
        self._angle, self._retardance = np.zeros((2, depth, *self.path.shape))
        for block, row in enumerate(beams):
            for number, beam in enumerate(row):
                # A plate's matrix is symmetric, so a detector's row is a state sent backwards.
                for place, plate in enumerate(beam.plates[:: 1 if number < 2 else -1]):
                    here = (place, block, number)
                    self._which[*here, self.names.index(plate.name)] = 1
                    self._angle[here], self._retardance[here] = (
                        plate.angle_rad,
                        plate.retardance_rad,
                    )
        frames = self._frames(stacks)
        checked = null_space(frames) if len(frames) else np.eye(len(self.names))
        unchecked = null_space(checked.T) if checked.size else np.eye(len(self.names))
        self._zeros = np.hstack([checked, unchecked])
        self.slices = [
            Slice("plate_zero", checked.shape[1], _ZERO_WIDTH_RAD, stride=0.1),
            Slice("port_turn", unchecked.shape[1], 0.0, stride=0.1, typical=FRAME_WIDTH_RAD),
            Slice("plate_retardance", len(self.names), _RETARDANCE_WIDTH, stride=0.1),
        ]

    def _frames(self, stacks: Sequence[tuple[Beam, bool]]) -> Floats:
        found = []
        for beam, is_source in stacks:
            plates = beam.plates[:: 1 if is_source else -1]
            for place, plate in enumerate(plates):
                if np.isclose(abs(plate.retardance_rad), np.pi):
                    turns = {each.name: 1.0 for each in plates[place:]} | {plate.name: 0.5}
                    found.append([turns.get(name, 0.0) for name in self.names])
        return np.array(found)

    def errors(self, state: State) -> tuple[Floats, Floats]:
        """Return how far each fast axis is from its nominal angle, and each relative retardance."""
        values = [state[name] for name in _PLATE_SLICES if name in state]
        zeros, retardances = np.split(np.concatenate([np.zeros(0), *values]), 2)
        return self._zeros @ zeros, retardances

    def zero_variances(self, covariance: Floats) -> Floats:
        """Return the variance of each plate's zero, from the covariance of the first slices."""
        directions = self._zeros[:, : len(covariance)]
        return np.einsum("ij,jk,ik->i", directions, covariance, directions)

    def _matrices(self, state: State) -> tuple[Matrix, Matrix, Matrix]:
        """Return each plate's matrix, and its derivatives by its zero and its retardance."""
        zeros, retardances = self.errors(state)
        angle = self._angle + self._which @ zeros
        fast = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        slow = fast[..., ::-1] * [-1, 1]
        lag = np.exp(-1j * self._retardance * (1 + self._which @ retardances))[..., None, None]
        along, across = (each[..., :, None] * each[..., None, :] for each in (fast, slow))
        mixed = fast[..., :, None] * slow[..., None, :]
        by_retardance = -1j * self._retardance[..., None, None] * lag * across
        return along + lag * across, (1 - lag) * (mixed + mixed.swapaxes(-1, -2)), by_retardance

    def _through(self, matrices: Sequence[Matrix] | Matrix, axis: Floats) -> Matrix:
        light = axis[..., None].astype(complex)
        for plate in matrices:
            light = plate @ light
        return light[..., 0]

    def states(self, state: State, crossed: bool = False) -> Matrix:
        """Return each beam's H and V at the device; if ``crossed``, for the other polarization."""
        return self._through(self._matrices(state)[0], self._axis[..., :: -1 if crossed else 1])

    def slopes(self, state: State) -> Matrix:
        """Return the derivatives of `states` by the values of all slices, along a last axis."""
        matrices, *derivatives = self._matrices(state)
        by_zero, by_retardance = (
            sum(
                self._through([*matrices[:k], own[k], *matrices[k + 1 :]], self._axis)[..., None]
                * self._which[k][:, :, None]
                for k in range(len(matrices))
            )
            for own in derivatives
        )
        return np.concatenate([by_zero @ self._zeros, by_retardance], axis=-1)


def stacks_of(blocks: Sequence[Block]) -> list[tuple[Beam, bool]]:
    """Return one beam for each stack of plates, and whether it is a source's."""
    found: dict[tuple[object, ...], tuple[Beam, bool]] = {}
    for optics in map(optics_of, blocks):
        for beams, is_source in ((optics.sources, True), (optics.detectors, False)):
            found |= {(is_source, *(p.name for p in b.plates)): (b, is_source) for b in beams}
    return list(found.values())


class PolarizedMatrix:
    """A `FreeMatrix` of all modes, seen through `Plates`."""

    shaping = FreeMatrix.shaping

    def __init__(self, blocks: Sequence[Block], plates: Plates, symmetry: Symmetry) -> None:
        self.plates, self._symmetry, modes = plates, symmetry, symmetry.rows.shape[1]
        self._free = FreeMatrix((modes, modes), [(0, 0)])
        self.slices = [*self._free.slices, *plates.slices]
        self.matrix, self.start = self._free.matrix, self._free.start
        self.moved, self.changes = self._free.moved, self._free.changes
        self._modes = 2 * plates.path[..., None] + np.arange(2)
        lit = np.array([block.inputs for block in blocks]) >= 0
        self._links = self._link(np.where(lit[..., None], self._modes[:, :2], -1), lit)

    def _link(self, columns: np.ndarray, lit: np.ndarray) -> list[Link]:
        """A photon's coordinates are its path's two columns of a step, and then all plates."""
        own, count = 4 * self._free.side, 2 * len(self.plates.names)
        links = [
            link._replace(slots=link.slots + count * (link.slots >= own))
            for link in self._free.links_to(columns.reshape(len(columns), -1))
        ]
        first = own
        for each in self.plates.slices:
            place = np.tile(np.arange(each.size), 2)
            slots = first + place + np.repeat([0, own + count], each.size)
            factor = np.repeat(1.0 * lit, each.size, axis=1)
            links.append(Link(each.name, slots, np.tile(place, (len(lit), 1)), factor))
            first += each.size
        return links

    def _blocks(self, state: State) -> Matrix:
        """Return the 2 × 2 block from each photon's path to each detector's."""
        rows, columns = self._modes[:, None, 2:, :, None], self._modes[:, :2, None, None, :]
        return state["matrix"][rows, columns]

    def amplitudes(self, state: State, crossed: bool = False) -> Matrix:
        """Return the amplitudes of `Light`; if ``crossed``, those that analysers should stop."""
        states = self.plates.states(state)
        looked_for = self.plates.states(state, True) if crossed else states
        found = np.einsum(
            "bdi,bpdij,bpj->bpd", looked_for[:, 2:], self._blocks(state), states[:, :2]
        )
        return np.ascontiguousarray(found)

    def chain(self, state: State) -> tuple[Floats, list[Link]]:
        """Return how each photon's coordinates move its amplitudes, and the links to those."""
        states, slopes = self.plates.states(state), self.plates.slopes(state)
        sent, looked_for, blocks = states[:, :2], states[:, 2:], self._blocks(state)
        seen = np.einsum("bdi,bdim->bdm", looked_for, state["matrix"][self._modes[:, 2:]])
        by_column = [real_form(sent[:, :, k, None, None] * seen[:, None]) for k in range(2)]
        leaving = np.einsum("bpdij,bpj->bpdi", blocks, sent)
        by_plate = np.einsum("bdi,bpdij->bpdj", looked_for, blocks) @ slopes[:, :2]
        by_plate += np.einsum("bpdi,bdik->bpdk", leaving, slopes[:, 2:])
        real = np.concatenate([by_plate.real, by_plate.imag], axis=2)
        return np.concatenate([*by_column, real], axis=3), self._links

    def blind(self, state: State) -> Floats:
        """Return the turns that change the phase of one group of modes."""
        rows, columns = self._free.phase_turns(state), self._free.input_turns()
        return np.vstack([self._symmetry.rows @ rows, self._symmetry.columns @ columns])


def polarized_outputs(blocks: Sequence[Block], fitted: Sequence[Block]) -> Outputs:
    """Return what is known of the detectors in ``blocks``, which are or add to the ``fitted``."""
    detectors = len(optics_of(blocks[0]).detectors)

    def rates(block: Block) -> Floats:
        source = block.source
        assert source
        seconds = np.sum(
            np.ones(len(source.counts)) if source.duration_s is None else source.duration_s
        )
        if not isinstance(source, Scan):
            return np.nansum(source.counts, axis=0) / seconds
        pairs = np.nansum(source.counts, axis=1).repeat(2)
        return np.bincount(np.ravel(source.outputs), pairs, detectors) / pairs.sum()

    singles = np.array([rates(block) for block in fitted if not block.is_scan])
    # A scan has two sources, whose light divides about as its coincidences do.
    both = 2 * singles.sum(axis=1).mean()
    load = np.array([rates(block) * (both if block.is_scan else 1) for block in blocks])
    routes = list(dict.fromkeys(block.inputs for block in fitted))
    visit = np.array([routes.index(block.inputs) for block in blocks])
    return Outputs(np.zeros(detectors), 3.0, np.zeros(0), load / singles.max(), visit)
