"""From measurements to the global maximum of the joint likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization import _blocks, _coverage, _goodness, _start
from lab_driver.characterization._blocks import Block
from lab_driver.characterization._dip import find_zero, fit_depths, trial_zeros
from lab_driver.characterization._likelihood import Fit, Likelihood, State, invert
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._rivals import PLAUSIBLE_DEVIANCE, Rival, explore
from lab_driver.characterization._shape import Envelopes, refine_shape
from lab_driver.optics import Estimate, nearest_unitary
from lab_driver.optics._internal import deviance

_SEEN_SIGMAS = 3.5
_CERTAIN_SIGMAS = 8.0
_FAR_FWHM = 100.0
_SUSPICIOUS = 2e-3
_FAINT_WEIGHT = 0.09**-2


@dataclass(eq=False)
class Solution:
    """A likelihood, its maximum, and what was noticed on the way.

    ``near_misses`` are where other starts ended, if they fitted nearly as well.
    """

    model: Likelihood
    fit: Fit
    notes: list[str] = field(default_factory=list)
    near_misses: tuple[State, ...] = ()
    rivals: tuple[Rival, ...] = ()

    def refit(self, **changes: object) -> Solution:
        """Return the nearest maximum of a changed likelihood."""
        model = self.model.changed(**changes)
        return Solution(model, model.maximize(self.fit.state), list(self.notes), self.near_misses)

    def with_rivals(self) -> Solution:
        """Return the solution after a look at the maxima around it."""
        fit, rivals = explore(self.model, self.fit, self.near_misses)
        return replace(self, fit=fit, rivals=rivals)

    @property
    def probability(self) -> float:
        """A quick p-value, which noise beyond Poisson's does not lower."""
        model, dispersion = self.model, _goodness.estimate_dispersion(self.model, self.fit)
        model = model if dispersion == model.dispersion else model.changed(dispersion=dispersion)
        found = _goodness.misfit(model, self.fit)
        fitted = min((model.modes - 1) ** 2 + 2 * model.modes, found.freedom.sum() / 2)
        tighter = replace(found, calibration=found.calibration + fitted)
        return min(tighter.probabilities())


def solve(measurements: Measurements, envelopes: Envelopes, calibration: Estimate) -> Solution:
    """Return the best fit, with the models of brightness, accidentals and noise that it needs."""
    modes = measurements.modes
    singles = [_blocks.singles_block(each) for each in measurements.singles]
    singles = [block for block in singles if len(block.outputs)]
    table = _start.singles_table(modes, singles)
    _coverage.require_singles(table, spare=modes > 2)
    amplitude, efficiency = _start.balance(table)
    _coverage.require_scans(measurements, amplitude)
    drifting = _blocks.drifts(singles)
    scans, zeros_fs, sigmas = _scans(measurements, envelopes, drifting)
    seen = sigmas > _SEEN_SIGMAS
    model = Likelihood(modes, singles + scans, calibration)
    # A scan without a visible dip must not vote for phases of ±π/2.
    zeros_fs = np.where(seen, zeros_fs, zeros_fs + _FAR_FWHM * model.fwhm_fs)
    guess = State(np.eye(modes, dtype=complex), np.log(efficiency), calibration.value, zeros_fs)
    search = _Search(model, amplitude, guess, np.flatnonzero(~seen))
    solution = search.first()
    if envelopes.kind == "measured":
        for _ in range(3):
            solution = solution.refit(blocks=refine_shape(solution.model, solution.fit))
    unknown = all(scan.accidentals is None for scan in measurements.scans) and bool(scans)
    if unknown:
        solution = _with_accidentals(solution)
    if search.faint or solution.probability < _SUSPICIOUS:
        solution = search.again(solution)
        if solution.probability < _SUSPICIOUS and unknown:
            solution = _with_accidentals(solution)
        if solution.probability < 1e-6 and all(s.monitor is None for s in measurements.scans):
            solution = _curve_by_curve(solution, search, drifting) or solution
    if moved := _check_dips(solution, np.flatnonzero(seen & (sigmas < _CERTAIN_SIGMAS))):
        solution = search.again(moved)
    dispersion = _goodness.estimate_dispersion(solution.model, solution.fit)
    return solution.refit(dispersion=dispersion) if max(dispersion) > 1 else solution


def _scans(
    measurements: Measurements, envelopes: Envelopes, drifting: bool
) -> tuple[list[Block], Floats, Floats]:
    """Return the scans' blocks, each input pair's zero of delay, and its dip's significance."""
    pairs = list(dict.fromkeys(scan.inputs for scan in measurements.scans))
    zeros_fs, significance = np.zeros(len(pairs)), np.full(len(pairs), -np.inf)
    blocks = []
    for scan in measurements.scans:
        counted = np.isfinite(scan.counts).any(axis=1)
        if not counted.any():
            continue
        if not counted.all():
            chance = None if scan.accidentals is None else scan.accidentals[counted]
            scan = replace(
                scan, outputs=scan.outputs[counted], counts=scan.counts[counted], accidentals=chance
            )
        envelope, zero = envelopes.of(scan), pairs.index(scan.inputs)
        block = _blocks.scan_block(scan, envelope, zero)
        curves = block.curves
        if block.brightness == "point" and drifting:
            # Against the sum of all curves the drift cancels, and the dips still stand out.
            total = (curves.counts - curves.background).sum(axis=0).clip(1e-3)
            if curves.seen.all() and _misfit_of_total(block) > 3:
                curves = replace(curves, exposure=total / total.mean())
        found, sigmas = find_zero(curves, envelope)
        if drifting and block.brightness == "block" and scan.monitor is None:
            block = _blocks.without_drift(block, envelope(scan.delay_fs - found))
        if sigmas > significance[zero]:
            zeros_fs[zero], significance[zero] = found, sigmas
        blocks.append(block)
    return blocks, zeros_fs, significance


def _misfit_of_total(block: Block) -> float:
    curves = block.curves
    assert block.envelope
    overlap = block.envelope(curves.delay_fs - find_zero(curves, block.envelope)[0])
    expected = fit_depths(curves, overlap).expected.sum(axis=0)
    return float(deviance(curves.counts.sum(axis=0), expected).mean())


def _place_dips(model: Likelihood, fit: Fit, zeros: np.ndarray) -> State:
    """Look for these faint dips again, now that their depths are predicted."""
    zeros_fs = fit.state.zeros_fs.copy()
    for number, block in enumerate(model.blocks):
        if block.envelope and block.zero in zeros:
            curves, envelope = block.curves, block.envelope
            trials = trial_zeros(curves.delay_fs, envelope, beyond_fwhm=3)
            baseline, contrast = fit.levels[model.block_of_curve == number].T
            light = (curves.counts - curves.background).sum()
            costs = []
            for overlap in envelope(curves.delay_fs - trials[:, None]):
                rate = (baseline[:, None] + np.outer(contrast, overlap)).clip(1e-12)
                rate *= curves.seen * curves.exposure
                mean = rate * max(light, 0) / rate.sum() + curves.background
                costs.append(deviance(curves.counts, mean).sum())
            zeros_fs[block.zero] = trials[np.argmin(costs)]
    return replace(fit.state, zeros_fs=zeros_fs)


def _check_dips(solution: Solution, doubtful: np.ndarray) -> Solution | None:
    """Return a better fit, if some of these zeros of delay were put on a bump of noise."""
    if not len(doubtful):
        return None
    model, state = solution.model, solution.fit.state
    # A bump where a dip belongs can have pushed γ to 0, which predicts no depth at all.
    predicted = model.evaluate(replace(state, gamma=max(state.gamma, 0.5)))
    fit = model.maximize(_place_dips(model, predicted, doubtful))
    return replace(solution, fit=fit) if fit.deviance < solution.fit.deviance - 0.5 else None


class _Search:
    """Starts for the fit, and the best that they lead to."""

    def __init__(
        self, model: Likelihood, amplitude: Floats, guess: State, unseen: np.ndarray
    ) -> None:
        self.model, self.amplitude, self.guess, self.unseen = model, amplitude, guess, unseen
        self.rng = np.random.default_rng(0)
        # With few counts a wrong maximum fits well too, so that only more starts can expose it.
        self.faint = False

    def _loops(self, model: Likelihood, fit: Fit | None = None) -> _start.Loops:
        state, scans = fit.state if fit else self.guess, []
        for number, block in enumerate(model.blocks):
            if block.envelope and block.zero not in self.unseen:
                curves = block.curves
                if fit and block.brightness == "point":
                    groups = slice(*model.cells.first_group[number : number + 2])
                    scale = np.resize(fit.brightness[groups], len(curves.exposure)).clip(1e-12)
                    curves = replace(curves, exposure=curves.exposure * scale / scale.mean())
                overlap = block.envelope(curves.delay_fs - state.zeros_fs[block.zero])
                scans.append((block, fit_depths(curves, overlap)))
        loops = _start.read_loops(self.amplitude, scans, 1.0)
        gamma = model.calibration.value
        weight = float(np.quantile(loops.weight, 0.75)) if len(loops.weight) > 1 else 0.0
        self.faint = 0 < weight < _FAINT_WEIGHT
        if (model.calibration.sigma or 0) > 0.2 and len(loops.weight):
            # Some curve has |cos β| near 1, so the deepest ones tell γ well enough for a start.
            clear = np.abs(loops.cosine[loops.weight >= np.median(loops.weight)])
            gamma = float(np.clip(np.quantile(clear, 0.93), 0.1, 1.0))
        self.guess = replace(self.guess, gamma=gamma)
        return _start.read_loops(self.amplitude, scans, gamma)

    def _climb(self, model: Likelihood, unitary: Matrix, state: State, rounds: int = 200) -> Fit:
        # An exactly real matrix is a saddle, which no gradient leaves.
        shaken = nearest_unitary(unitary * np.exp(0.02j * self.rng.normal(size=unitary.shape)))
        fit = model.maximize(replace(state, unitary=shaken), rounds=rounds)
        return model.maximize(_place_dips(model, fit, self.unseen)) if len(self.unseen) else fit

    def first(self) -> Solution:
        """Climb from the best start, and from any other that is nearly as good."""
        model = self.model
        starts = _start.candidates(self.amplitude, self._loops(model))
        tried: list[Matrix] = []
        fits: list[Fit] = []
        for cost, unitary in starts:
            if cost > 1.3 * starts[0][0] + 8 or len(fits) == (3 if model.modes <= 16 else 1):
                break
            if all(_differ(unitary, other) for other in tried):
                fits.append(self._climb(model, unitary, self.guess))
                tried += [unitary, fits[-1].state.unitary]
        return Solution(model, min(fits, key=lambda fit: fit.deviance))

    def _restarts(self, solution: Solution) -> Iterator[Matrix]:
        modes, rng = self.model.modes, self.rng
        loops = self._loops(solution.model, solution.fit)
        yield from (unitary for _, unitary in _start.candidates(self.amplitude, loops)[:3:2])
        for attempt in range(min(60, 3000 // modes**2)):
            if attempt % 3 == 0:
                yield _start.candidates(self.amplitude, loops, rng)[0][1]
            else:
                phases = np.angle(solution.fit.state.unitary)
                redrawn = rng.random(modes) < (0.35 if attempt % 3 == 1 else 1.0)
                redrawn[rng.integers(modes)] = True
                (phases if attempt % 2 else phases.T)[redrawn] = rng.uniform(
                    -np.pi, np.pi, (redrawn.sum(), modes)
                )
                yield _nearly_unitary(self.amplitude, phases)

    def again(self, solution: Solution) -> Solution:
        """Try other starts until the counts fit, or the same maximum keeps coming back."""
        best, returns, ends = replace(solution), 0, [solution.fit]
        for unitary in self._restarts(best):
            start = replace(self.guess, zeros_fs=best.fit.state.zeros_fs)
            fit = self._climb(best.model, unitary, start, rounds=60)
            ends.append(fit)
            gain = best.fit.deviance - fit.deviance
            if gain > 0.5:
                best.fit, returns = best.model.maximize(fit.state), 0
                if not self.faint and best.probability >= _SUSPICIOUS:
                    break
            returns += abs(gain) < 0.5
            if returns >= 8:
                break
        worst = best.fit.deviance + PLAUSIBLE_DEVIANCE
        return replace(best, near_misses=tuple(end.state for end in ends if end.deviance < worst))


def _differ(first: Matrix, second: Matrix) -> bool:
    """Return whether two matrices differ by more than port phases and conjugation."""
    row, column = divmod(int(np.abs(first).argmax()), len(first))
    a, b = (u * np.outer(u[:, column], u[row]).conj() * u[row, column] for u in (first, second))
    distance = min(np.linalg.norm(a - b), np.linalg.norm(a - b.conj()))
    return bool(distance * np.sqrt(len(first)) > 0.25 * np.linalg.norm(a))


def _nearly_unitary(amplitude: Floats, phases: Floats) -> Matrix:
    for _ in range(20):
        unitary = nearest_unitary(amplitude * np.exp(1j * phases))
        phases = np.angle(unitary)
    return unitary


def _with_accidentals(solution: Solution) -> Solution:
    """Fit accidentals that were not measured, if the counts call for them."""
    model = solution.model.changed(accidentals=(True, True))
    score, fisher = model.derivatives(solution.fit)
    place = model.gamma_index + np.array([1, 2])
    evidence = score[place] * np.sqrt(invert(fisher).diagonal()[place])
    noise = _goodness.estimate_dispersion(solution.model, solution.fit)[1]
    alone = score[place] / np.sqrt(fisher.diagonal()[place])
    if max(evidence.max(), alone.max()) < 3 * np.sqrt(noise) or all(solution.model.accidentals):
        return solution
    trials = [
        solution.refit(accidentals=kinds) for kinds in ((True, False), (False, True), (True, True))
    ]
    best = min(trials, key=lambda s: s.fit.deviance + 9 * noise * sum(s.model.accidentals))
    if best.fit.deviance > solution.fit.deviance - 12 * noise:
        return solution
    best.notes = ["the counts hold accidental coincidences, which were fitted"]
    return best


def _curve_by_curve(solution: Solution, search: _Search, drifting: bool) -> Solution | None:
    """Return a fit that gives each curve its own brightness, if that explains the counts."""
    blocks = [replace(b, brightness="curve") if b.envelope else b for b in solution.model.blocks]
    model = solution.model.changed(blocks=blocks, accidentals=(False, False))
    freed = _Search(model, search.amplitude, search.guess, search.unseen).first()
    # A matrix that drifted a little also moves the wings. A source that drifts shows in the
    # singles, or else moves the wings by far more than such a matrix could unseen.
    gain = (solution.fit.deviance - freed.fit.deviance) / len(model.cells.outputs)
    if freed.probability < 1e-3 or not (drifting or gain > 30):
        return None
    freed.notes.append(
        "the curves of a scan do not share one brightness, so each was given its own; if they were "
        "counted together, look for detectors whose efficiency changed"
    )
    return freed
