"""One Poisson likelihood over all counts, and its maximum over U(m).

A step multiplies U by exp(iH) from the right. The parameters are the real, then the imaginary parts
of H above its diagonal, the log efficiencies, γ, two kinds of accidentals and the zeros of delay.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from lab_driver._types import Floats, Matrix
from lab_driver.characterization import _kernel
from lab_driver.characterization._blocks import Block, flatten
from lab_driver.optics import Envelope, Estimate

NO_CALIBRATION = Estimate(1.0, 3.0)


@dataclass(frozen=True, eq=False)
class State:
    """A value for every parameter.

    ``chance`` scales accidentals that follow the singles, and ``floor`` those that are flat.
    """

    unitary: Matrix
    log_efficiency: Floats
    gamma: float
    zeros_fs: Floats
    chance: float = 0.0
    floor: float = 0.0


class Fit(NamedTuple):
    """A state with what it predicts."""

    state: State
    deviance: float
    mean: Floats
    brightness: Floats
    levels: Floats
    overlap: Floats


class Likelihood:
    """The likelihood of some blocks.

    Parameters
    ----------
    calibration : Estimate
        What the reference splitter says of γ.
    accidentals : (bool, bool)
        Whether ``chance`` and ``floor`` are fitted.
    dispersion : (float, float)
        Variance over mean, for singles and for coincidences.
    """

    def __init__(
        self,
        modes: int,
        blocks: Sequence[Block],
        calibration: Estimate = NO_CALIBRATION,
        accidentals: tuple[bool, bool] = (False, False),
        dispersion: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.modes, self.blocks, self.calibration = modes, list(blocks), calibration
        self.accidentals, self.dispersion = accidentals, dispersion
        self.block_dispersion = np.array([dispersion[block.zero >= 0] for block in blocks])
        self.cells, self.counts = flatten(blocks, self.block_dispersion)
        self.upper = np.triu_indices(modes, 1)
        self.turns = modes * (modes - 1)
        self.gamma_index = self.turns + modes
        zeros = np.array([block.zero for block in blocks])
        self.size = self.gamma_index + 4 + int(zeros.max())
        sizes = [len(block.curves.delay_fs) for block in blocks]
        self.delay_fs = np.concatenate([block.curves.delay_fs for block in blocks])
        self.zero_of_point = np.repeat(zeros, sizes)
        self.block_of_point = np.repeat(np.arange(len(blocks)), sizes)
        envelopes = dict.fromkeys(block.envelope for block in blocks if block.envelope)
        self._points: dict[Envelope, NDArray[np.intp]] = {
            envelope: np.flatnonzero(np.repeat([b.envelope is envelope for b in blocks], sizes))
            for envelope in envelopes
        }
        self.fwhm_fs = min((envelope.fwhm_fs for envelope in envelopes), default=1.0)
        self.place, self.sign = self._layout(zeros)

    def _layout(self, zeros: NDArray[np.int64]) -> tuple[NDArray[np.int64], Floats]:
        """Return where each block's short vector belongs among the parameters, and its signs."""
        m, inputs = self.modes, self.cells.inputs
        pair = np.zeros((m, m), dtype=np.int64)
        pair[self.upper] = np.arange(self.turns // 2)
        pair += pair.T
        above = np.sign(np.arange(m)[:, None] - np.arange(m))
        places, signs = [], []
        for column in inputs.T:
            used = (column >= 0)[:, None]
            places += [pair[column], pair[column] + self.turns // 2]
            signs += [np.abs(above[column]) * used, above[column] * used]
        shared = np.r_[np.ones(m + 1), self.accidentals]
        places += [np.tile(self.turns + np.arange(m + 3), (len(inputs), 1))]
        signs += [np.tile(shared, (len(inputs), 1)), (zeros >= 0)[:, None]]
        places += [self.gamma_index + 3 + zeros[:, None]]
        return np.hstack(places).astype(np.int64), np.hstack(signs).astype(float)

    def changed(self, **changes: object) -> Likelihood:
        """Return the likelihood with other arguments."""
        names = ("modes", "blocks", "calibration", "accidentals", "dispersion")
        return Likelihood(**{name: getattr(self, name) for name in names} | changes)  # type: ignore[arg-type]

    @cached_property
    def curve_of_cell(self) -> NDArray[np.intp]:
        """The curve that each cell belongs to."""
        return np.repeat(np.arange(len(self.cells.outputs)), np.diff(self.cells.first_cell))

    @cached_property
    def block_of_curve(self) -> NDArray[np.intp]:
        """The block that each curve belongs to."""
        return np.repeat(np.arange(len(self.blocks)), np.diff(self.cells.first_curve))

    def _envelopes(self, zeros_fs: Floats, slope: bool = False) -> Floats:
        values = np.zeros(len(self.delay_fs))
        for envelope, points in self._points.items():
            delays = self.delay_fs[points] - zeros_fs[self.zero_of_point[points]]
            values[points] = envelope.slope(delays) if slope else envelope(delays)
        return values

    def evaluate(self, state: State) -> Fit:
        """Return the deviance of a state, and the counts that it predicts."""
        efficiency, overlap = np.exp(state.log_efficiency), self._envelopes(state.zeros_fs)
        cells = self.cells
        levels = _kernel.curve_levels(cells, state.unitary, efficiency, state.gamma, state.chance)
        deviance, mean, scale = _kernel.expect(cells, self.counts, levels, overlap, state.floor)
        return Fit(state, deviance + self.tension(state) ** 2, mean, scale, levels, overlap)

    def tension(self, state: State) -> float:
        """Return by how many σ the calibration lies above the state's γ."""
        return (self.calibration.value - state.gamma) / (self.calibration.sigma or 1.0)

    def by_block(self, fit: Fit, with_fisher: bool = True) -> tuple[Floats, Floats]:
        """Return each block's score and information, for the parameters at ``place``."""
        state, m = fit.state, self.modes
        slope = self._envelopes(state.zeros_fs, slope=True)
        scores, fishers = _kernel.differentiate(
            self.cells, self.counts, state.unitary, np.exp(state.log_efficiency), state.gamma,
            state.chance, fit.levels, fit.overlap, slope, fit.mean, fit.brightness, with_fisher,
        )  # fmt: skip
        # A column h of H changes that column of U by iUh.
        turn = np.empty((2 * m, 2 * m))
        turn[:m, :m] = turn[m:, m:] = -state.unitary.imag
        turn[:m, m:], turn[m:, :m] = -state.unitary.real, state.unitary.real
        for part in (slice(0, 2 * m), slice(2 * m, 4 * m)):
            scores[:, part] = scores[:, part] @ turn
            if with_fisher:
                fishers[:, :, part] = fishers[:, :, part] @ turn
                fishers[:, part] = turn.T @ fishers[:, part]
        return scores, fishers

    def derivatives(self, fit: Fit, with_fisher: bool = True) -> tuple[Floats, Floats]:
        """Return the score and the information, which is made regular where counts are blind."""
        scores, fishers = self.by_block(fit, with_fisher)
        weights = (scores * self.sign).ravel()
        score = np.asarray(np.bincount(self.place.ravel(), weights, self.size), dtype=float)
        sigma = self.calibration.sigma or 1.0
        score[self.gamma_index] += self.tension(fit.state) / sigma
        if not with_fisher:
            return score, fishers
        fisher = _kernel.scatter(fishers, self.place, self.sign, self.size)
        turns, unitary = slice(self.turns), fit.state.unitary
        # Output phases change no count, so any stiffness along them is as good as another.
        phases = unitary.conj()[:, self.upper[0]] * unitary[:, self.upper[1]]
        blind = np.hstack([phases.real, phases.imag])
        fisher[turns, turns] += (fisher.diagonal()[turns].mean() * blind.T) @ blind
        least = np.full(self.size, 1e-2)
        least[self.gamma_index] = sigma**-2
        least[self.gamma_index + 3 :] = self.fwhm_fs**-2
        fisher.flat[:: self.size + 1] += least + 1e-13 * fisher.diagonal()
        return score, fisher

    def generator(self, step: Floats) -> Matrix:
        """Return the H of a step, or of a stack of steps."""
        half = self.turns // 2
        above = np.zeros((*step.shape[:-1], self.modes, self.modes), dtype=complex)
        above[..., *self.upper] = step[..., :half] + 1j * step[..., half : self.turns]
        return above + above.conj().swapaxes(-1, -2)

    def moved(self, state: State, step: Floats) -> State:
        """Return the state after a step."""
        half_turn, identity = 0.5j * self.generator(step), np.eye(self.modes)
        # Cayley's transform is unitary, and is exp(iH) to second order.
        rotation = lapack.zgesv(identity - half_turn, identity + half_turn)[2]
        efficiency = state.log_efficiency + step[self.turns : self.gamma_index].clip(-2, 2)
        gamma, chance, floor = step[self.gamma_index : self.gamma_index + 3].tolist()
        shift = step[self.gamma_index + 3 :].clip(-self.fwhm_fs, self.fwhm_fs)
        return State(
            np.ascontiguousarray(state.unitary @ rotation),
            efficiency - efficiency.max(),
            min(max(state.gamma + gamma, 0.0), 2.0),
            state.zeros_fs + shift,
            max(state.chance + chance, 0.0),
            max(state.floor + floor, 0.0),
        )

    def maximize(self, state: State, tolerance: float = 1e-3, rounds: int = 200) -> Fit:
        """Return the nearest maximum, by Levenberg and Marquardt's damped scoring."""
        fit = self.evaluate(replace(state, unitary=np.ascontiguousarray(state.unitary)))
        damping, slow = 1e-4, 0
        for _ in range(rounds):
            score, fisher = self.derivatives(fit)
            scale = fisher.diagonal().copy()
            scale[: self.turns] = scale[: self.turns].mean()
            for _ in range(25):
                damped = fisher.copy()
                damped.flat[:: self.size + 1] += damping * scale
                _, step, failed = lapack.dposv(damped.T, score, overwrite_a=True)
                trial = fit if failed else self.evaluate(self.moved(fit.state, step))
                promised = float(step @ score + damping * step @ (scale * step))
                if trial.deviance < fit.deviance:
                    break
                if not failed and promised < 1e-3 * tolerance:
                    return fit
                damping *= 5
            else:
                return fit
            gain, fit = fit.deviance - trial.deviance, trial
            damping = max(damping * (0.1 if gain > 0.7 * promised else 1.5), 1e-12)
            # Counts without noise have a deviance near 0, and are followed all the way there.
            enough = min(tolerance, 1e-3 * fit.deviance) + 1e-7 * fit.deviance + 1e-13
            slow = slow + 1 if gain < enough else 0
            if slow > (damping > 1e-6):
                break
        return fit

    def covariance(self, fit: Fit, *, bound: bool = False) -> tuple[Floats, bool]:
        """Return the parameters' covariance, and whether some direction is nearly flat.

        Where cos β is ±1 the information vanishes, and the fourth order limits the error. That
        limit is put in, unless the Cramér-Rao ``bound`` is asked for.
        """
        fisher = self.derivatives(fit)[1]
        turns = np.arange(self.turns)
        stiffness = 0.0 if bound else np.sqrt(np.median(fisher.diagonal()[turns])) / 8
        fisher[turns, turns] += stiffness
        covariance = invert(fisher)
        return covariance, bool(stiffness * covariance.diagonal()[turns].sum() > 0.25)


def invert(fisher: Floats) -> Floats:
    """Return the inverse of an information matrix whose parameters have any units."""
    scale = fisher.diagonal() ** -0.5
    factor, failed = lapack.dpotrf(fisher * scale * scale[:, None])
    if failed:
        return np.linalg.pinv(fisher * scale * scale[:, None], hermitian=True) * np.outer(
            scale, scale
        )
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return (upper + np.triu(upper, 1).T) * scale * scale[:, None]
