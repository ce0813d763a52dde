"""From a table of readings to a chip: starts, the fit, and how far to trust it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats, Indices, Progress
from lab_driver.chips._chip import Chip, Finding, Quality
from lab_driver.chips._diagnosis import diagnose, lag
from lab_driver.chips._fit import Fit, Prior, drift_priors, first_priors
from lab_driver.chips._misfit import Frame, Misfit, stabilized
from lab_driver.chips._mixers import fringe_spans, other_heater, random_start, standard_arms
from lab_driver.chips._network import Values
from lab_driver.chips._readings import Readings
from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.optics import align, fidelity, rescale

_HELD_OUT = 0.1
_FEWEST_READINGS, _FEWEST_REPEATS = 20, 5
# A reading with less than this share of its input's usual light was taken in the dark.
_DARK = 0.05
# The relative noise that is allowed for, where no reading was taken twice.
_ASSUMED_NOISE = 0.02
_FLOOR = 1e-3
_MOST_STARTS, _MIXER_STARTS = 6, 12
_HOPS_PER_ANGLE = 4


class Search:
    """Fits ``prior`` to readings: a nominal chip from scratch, or a learnt one that has drifted.

    Parameters
    ----------
    prior : Chip
    readings : Readings
    drifted, nonlinear : bool
    has_slopes : bool
        Whether the nominal slopes mean anything.
    """

    def __init__(
        self,
        prior: Chip,
        readings: Readings,
        *,
        drifted: bool = False,
        nonlinear: bool = True,
        has_slopes: bool = True,
        seed: int = 0,
    ) -> None:
        self._prior, self._drifted, self._nonlinear = prior, drifted, nonlinear
        self._has_slopes, self._seed, self._rng = has_slopes, seed, np.random.default_rng([seed, 1])
        self._readings, self._findings = _lit(readings)
        self._twins = _twins(self._readings)
        order = self._rng.permutation(len(self._readings))
        # A reading is not held out if its twin is fitted, since that would flatter the fit.
        alone = order[np.bincount(self._twins)[self._twins[order]] == 1]
        held = (alone if len(alone) > len(order) / 2 else order)[: int(_HELD_OUT * len(order))]
        self._held = self._readings.take(held)
        self._kept = self._readings.take(order[~np.isin(order, held)])
        self._frame = Frame(prior, self._readings)
        self._noise = _noise(self._readings, self._twins)

    def run(self, progress: Progress | None = None) -> Chip:
        """Return the chip.

        Raises
        ------
        RunError
            If no start leads to a chip that explains the readings.
        """
        best, least = None, np.inf
        for done, start in enumerate(self._starts()):
            if progress:
                progress("fitting the chip", done, done + 1)
            fit = self._fit(self._kept, start).converge()
            miss, before = self._miss(fit.point), least
            if miss < least:
                best, least = fit, miss
            # Two starts that end equally well have found the same chip.
            is_fair = least - self._noise < 0.02 * _spread(self._readings)
            if least < 3 * self._noise or (is_fair and abs(miss / before - 1) < 0.05):
                break
        assert best is not None
        held_out_rms = float(
            np.sqrt(np.mean(self._frame.chip(best.point)._misses(self._held) ** 2))
        )
        if least - self._noise > 0.3 * _spread(self._readings) + 1e-6:
            raise RunError(
                f"the readings do not fit the layout ({self._prior.layout}): the shares of those "
                f"held out are off by {held_out_rms:.2g} rms. "
                + (
                    "Too much has changed for an update: learn the chip afresh"
                    if self._drifted
                    else "Check the layout, the ports' order and the light, or take more readings"
                )
            )
        best.extend(Misfit(self._frame, self._readings))
        if progress:
            progress("fitting the chip", 1, 1)
        return self._judged(best, held_out_rms, least)

    def _priors(self, start: Values) -> dict[str, Prior]:
        if self._drifted:
            return drift_priors(self._frame, start)
        return first_priors(self._frame, start, self._nonlinear)

    def _fit(self, readings: Readings, start: Values) -> Fit:
        return Fit(Misfit(self._frame, readings), start, self._priors(start), self._seed)

    def _miss(self, point: Values) -> float:
        """Return the squared error of the held-out readings' amplitudes, without the worst few."""
        model = Misfit(self._frame, self._held).predict(point).T
        return _typical(np.sum((_root(model) - _root(self._held.shares)) ** 2, axis=1))

    def _starts(self) -> Iterator[Values]:
        network, misfit = self._frame.network, Misfit(self._frame, self._kept)
        point = self._frame.coordinates(self._prior)
        if self._drifted:
            yield point
        for attempt in range(2 if self._drifted else _MOST_STARTS):
            if network.mixers:
                yield self._best_random_start(misfit, point)
                continue
            from lab_driver.chips._offsets import Relaxation

            relaxed = Relaxation(misfit, point, (8 * len(network.angles) + 300) * (attempt + 1))
            if not self._drifted and (attempt != 1 or not self._has_slopes):
                relaxed.find_common_span(self._has_slopes and attempt < 3)
            start = relaxed.solve(self._rng, not self._drifted, forget_plates=attempt > 1)
            yield self._turn_plates(misfit, start) if attempt and network.is_plate.any() else start

    def _best_random_start(self, misfit: Misfit, point: Values) -> Values:
        count = min(len(self._kept), 200 + 8 * misfit.network.mixer_size)
        few, heat = self._kept.take(np.arange(count)), misfit.heat[:, :count]
        # Near one drive the slopes hardly matter. The fit begins there, and works outwards.
        nearest = np.argsort(np.linalg.norm(heat.T - np.median(heat, axis=1), axis=1))
        spans, found = fringe_spans(misfit), list[Fit]()
        for attempt in range(_MIXER_STARTS):
            start = random_start(misfit, point, spans, self._rng)
            if attempt % 3:
                best = min(found, key=lambda fit: fit.noise).point
                start = other_heater(misfit, best, spans, self._rng)
            if self._drifted:
                start |= {"mixer": point["mixer"], "crosstalk": point["crosstalk"]}
            for share in (0.4, 0.55, 0.7, 0.85, 1.0):
                fit = self._fit(few.take(nearest[: int(share * count)]), start)
                fit.priors["bend"].width[:] = 0
                fit.noise /= 10
                fit.descend(40)
                fit.noise, start = fit.scatter(), fit.point
            found.append(fit)
            if fit.noise * (few.modes - 1) < 3 * self._noise + 0.005 * _spread(few):
                break
        return min(found, key=lambda fit: fit.noise).point

    def _turn_plates(self, misfit: Misfit, start: Values) -> Values:
        """Leave false minima by turning a few neighbouring parts at random, and fitting again."""
        few = self._kept.take(np.arange(min(len(self._kept), 5 * len(start["offset"]) + 100)))
        movable = np.flatnonzero((self._prior._own >= 0) & misfit.network.is_seen)
        best, least, enough = start, np.inf, self._noise + 0.02 * _spread(few)
        for hop in range(_HOPS_PER_ANGLE * len(movable)):
            offset, turned = best["offset"].copy(), movable[self._rng.integers(len(movable)) :][:4]
            offset[turned] += self._rng.integers(0, 4, len(turned)) * np.pi / 2 * (hop > 0)
            fit = self._fit(few, {**best, "offset": offset})
            for name in fit.priors.keys() - {"offset", "gain"}:
                fit.priors[name].width[:] = 0
            fit.descend(12)
            if (miss := fit.scatter() * (few.modes - 1)) < least:
                best, least = fit.point, miss
            if least < enough:
                break
        return best

    def _judged(self, fit: Fit, held_out_rms: float, miss: float) -> Chip:
        chip, findings = self._frame.chip(fit.point), self._findings
        reducible, unseen = self._doubts(chip, fit)
        # The fit's own error shows in the held-out readings too, and is counted already.
        excess = max(miss - 1.5 * self._noise - 3 * reducible, 0.0)
        repeats = _repeat_scatter(self._readings.shares, self._twins)
        if excess > max(3 * self._noise, 1e-4):
            message = (
                f"the model misses held-out readings by {held_out_rms:.2g} rms, which is more than "
                "their noise: the chip may drift, not settle, or differ from its layout"
            )
            findings.append(Finding("misfit", (), message))
        left, unsettled = lag(chip, self._readings)
        if unsettled > 1e-5:
            message = (
                f"the heaters had not settled: {left:.1%} of each reading's heat is left in the "
                "next. "
                "Wait longer after setting them (settle_s), and learn again"
            )
            findings.append(Finding("unsettled", (), message))
            excess += unsettled
        if chip.layout.scheme == "mixers" and not self._drifted:
            chip = standard_arms(chip)
        old = self._prior.quality
        if self._drifted:
            findings += _changes(self._prior, chip, fit)
            unseen = old.infidelity - old.drift_infidelity
        else:
            findings += diagnose(chip, self._prior, self._readings)
        quality = Quality(
            readings=old.readings if self._drifted else len(self._readings),
            held_out_rms=held_out_rms,
            repeat_rms=None
            if repeats is None
            else float(np.sqrt(repeats.mean() / chip.layout.modes)),
            infidelity=min(reducible + unseen + excess, 1.0),
            reducible=reducible,
            drift_infidelity=(reducible + excess) * self._drifted,
            findings=tuple(findings),
        )
        return replace(chip, quality=quality)

    def _doubts(self, chip: Chip, fit: Fit) -> tuple[float, float]:
        """Return the infidelity from noise, and that from loss which passes for a port's."""
        other, network = self._frame.chip(fit.replica()), chip._network
        lowest, highest = self._readings.drives.min(axis=0), self._readings.drives.max(axis=0)
        noisy, unseen = [], []
        for drives in self._rng.uniform(lowest, highest, (8, len(lowest))):
            matrix = network.matrix(chip._blocks, chip._angles(drives))
            drawn = network.matrix(other._blocks, other._angles(drives))
            noisy.append(1 - fidelity(rescale(drawn, matrix), matrix, lossy=True))
            loss = self._rng.normal(chip.values["loss"], fit.priors["loss"].width)
            drawn = network.matrix(
                network.blocks({**chip.values, "loss": loss}), chip._angles(drives)
            )
            unseen.append(1 - fidelity(rescale(align(matrix, drawn), drawn), matrix, lossy=True))
        return max(float(np.mean(noisy)), 0.0), max(float(np.mean(unseen)), 0.0)


def _changes(old: Chip, new: Chip, fit: Fit) -> list[Finding]:
    lasting = ("dead", "weak", "swapped", "miswired", "unmoved", "unlit")
    findings = [each for each in old.quality.findings if each.kind in lasting]
    for column in np.flatnonzero(fit.point["strength"] < -0.5):
        name = new.actuators[column].name
        findings.append(Finding("weak", (name,), f"{name} has lost more than half of its slope"))
    return findings


def _lit(readings: Readings) -> tuple[Readings, list[Finding]]:
    """Leave out the readings that had no light, or the shares would be noise."""
    total, keep = readings.outputs.sum(axis=1), np.zeros(len(readings), dtype=bool)
    for port in np.unique(readings.inputs):
        own = readings.inputs == port
        keep[own] = total[own] > max(_DARK * np.quantile(total[own], 0.75), 0)
    if keep.sum() < _FEWEST_READINGS:
        raise InputError(
            f"learning needs at least {_FEWEST_READINGS} readings with light, not {keep.sum()}"
        )
    dark = np.flatnonzero(~keep) + 1
    message = f"{len(dark)} readings without light are left out, the first at row {dark[:1].sum()}"
    return readings.take(keep), [Finding("left out", (), message)] * bool(len(dark))


def _twins(readings: Readings) -> Indices:
    """Return a number for each reading, which those with the same input and drives share."""
    seen: dict[bytes, int] = {}
    rows = np.column_stack([readings.inputs, readings.drives])
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])


def _repeat_scatter(values: Floats, twins: Indices) -> Floats | None:
    """Return, for each repeat, half its squared distance from the reading that it repeats."""
    first = np.unique(twins, return_index=True)[1][twins]
    again = first != np.arange(len(twins))
    if again.sum() < _FEWEST_REPEATS:
        return None
    return np.sum((values[again] - values[first[again]]) ** 2, axis=1) / 2


def _root(shares: Floats) -> Floats:
    return stabilized(shares, _FLOOR)[0]


def _typical(squares: Floats) -> float:
    return float(np.minimum(squares, 10 * np.quantile(squares, 0.75)).mean())


def _noise(readings: Readings, twins: Indices) -> float:
    """Return the squared error of a reading's amplitudes that its noise accounts for."""
    if (scatter := _repeat_scatter(_root(readings.shares), twins)) is not None:
        return _typical(scatter) + 1e-7
    are_counts = (readings.outputs % 1 == 0).all()
    counting = np.mean((readings.modes - 1) / 4 / readings.outputs.sum(axis=1)) * are_counts
    return float(counting + _ASSUMED_NOISE**2 / 4)


def _spread(readings: Readings) -> float:
    """Return the squared error of a model that ignores the drives."""
    roots = _root(readings.shares)
    means = {port: roots[readings.inputs == port].mean(axis=0) for port in set(readings.inputs)}
    return float(np.mean(np.sum((roots - [means[k] for k in readings.inputs]) ** 2, axis=1)))


def announce(chip: Chip) -> Chip:
    """Warn of each finding, and return the chip."""
    for finding in chip.quality.findings:
        warnings.warn(finding.message, LabDriverWarning, stacklevel=3)
    return chip
