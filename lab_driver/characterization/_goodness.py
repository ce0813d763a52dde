"""Whether the counts agree with the model, and where they do not.

Scatter from point to point is noise, however large, and widens the error bars. What is tested is
structure: the level and the depth of each curve, and the shape of the dips.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from lab_driver._types import Floats
from lab_driver.characterization._coverage import listed
from lab_driver.characterization._dip import dip_evidence, find_zero, fit_depths, trial_zeros
from lab_driver.characterization._likelihood import Fit, Likelihood
from lab_driver.characterization._start import balance, singles_table
from lab_driver.optics._internal import deviance, draw_counts, tail_probability

FALSE_ALARM = 0.006
_SHAPE_BINS = 8
_BIN_FWHM = 0.3
_CLEAR_DIP_SIGMAS = 8.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """χ² by curve, by distance from the dip's centre, and for the calibration."""

    by_curve: Floats
    freedom: Floats
    by_distance: Floats
    calibration: float

    @property
    def statistics(self) -> tuple[float, float]:
        """The χ² of the curves' levels and depths, and that of the dips' shape."""
        return float(self.by_curve.sum() + self.calibration), float(self.by_distance.sum())

    def probabilities(self, replicates: Sequence[tuple[float, float]] = ()) -> list[float]:
        """Return the p-values of both statistics, and of the worst single curve.

        Without enough bootstrap replicates the χ² law stands in, which errs towards passing.
        """
        freedoms = (self.freedom.sum() + 1, _SHAPE_BINS)
        found = [
            float(chdtrc(n, value)) for n, value in zip(freedoms, self.statistics, strict=True)
        ]
        if len(replicates) >= 50:
            null = np.transpose(replicates)
            found = [tail_probability(*pair) for pair in zip(self.statistics, null, strict=True)]
        worst = chdtrc(self.freedom.clip(1), self.by_curve).min() * len(self.by_curve)
        return [*found, min(1.0, 2 * float(worst))]


def misfit(model: Likelihood, fit: Fit) -> Misfit:
    """Return the structure that is left in the residuals."""
    cells, curve, mean = model.cells, model.curve_of_cell, fit.mean
    weight, starts = cells.weight[model.block_of_curve], cells.first_cell[:-1]
    lit = fit.brightness[cells.group] * cells.exposure
    shape = lit * fit.overlap[cells.point] / mean.clip(0.5)
    residual = model.counts - mean
    total, seen, first, second, pull = (
        np.add.reduceat(values, starts)
        for values in (mean, model.counts, shape * mean, shape**2 * mean, shape * residual)
    )
    spread = second - first**2 / total
    deep = (spread > 1e-6 * second) & (total > 30) & (second > 0)
    depth = np.where(deep, (pull - first * (seen - total) / total) ** 2 / spread.clip(1e-300), 0)
    by_curve = weight * (deviance(seen, total) + depth)

    zeros = np.append(fit.state.zeros_fs, 0.0)[model.zero_of_point]
    distance = np.abs(model.delay_fs - zeros) / (_BIN_FWHM * model.fwhm_fs)
    bins = distance.clip(0, _SHAPE_BINS - 1).astype(int)[cells.point]
    response = lit * fit.levels[curve, 1] / mean.clip(0.5)
    weighted = weight[curve] * response
    signal = np.bincount(bins, weighted * residual, _SHAPE_BINS)
    noise = np.bincount(bins, weighted * response * mean, _SHAPE_BINS)
    freedom = (total > 0.3) + deep.astype(float)
    return Misfit(by_curve, freedom, signal**2 / noise.clip(1e-9), model.tension(fit.state) ** 2)


def estimate_dispersion(model: Likelihood, fit: Fit) -> tuple[float, float]:
    """Return variance over mean for singles and coincidences, from neighbouring residuals.

    It is 1 unless the counts show otherwise, and common to both unless they differ.
    """
    cells, curve, mean = model.cells, model.curve_of_cell, fit.mean
    block = model.block_of_curve[curve]
    order = np.lexsort((model.delay_fs[cells.point], curve))
    residual = ((model.counts - mean) / np.sqrt(mean))[order]
    per_point = np.array([b.brightness == "point" for b in model.blocks])[block]
    share = (1 - per_point * mean / np.bincount(cells.group, mean)[cells.group])[order]
    usable = ((mean > 2) & (np.array([b.inflation for b in model.blocks])[block] == 1))[order]
    usable = usable[1:] & usable[:-1] & (np.diff(curve) == 0)
    kind = (cells.inputs[block[1:], 1] >= 0)[usable].astype(int)
    scatter = np.bincount(kind, np.diff(residual)[usable] ** 2 / 2, 2)
    freedom = np.bincount(kind, (share[1:] + share[:-1])[usable] / 2, 2).clip(1e-9)
    pooled = float(scatter.sum() / freedom.sum())
    if pooled < 1 + 3 * np.sqrt(3.5 / freedom.sum()):
        pooled = 1.0
    own = scatter / freedom
    differs = (np.abs(own / pooled - 1) > 3.5 * np.sqrt(3.5 / freedom)) & (freedom > 5)
    singles, pairs = np.where(differs, own.clip(1), pooled).tolist()
    return singles, pairs


def missed_dips(model: Likelihood, fit: Fit) -> list[str]:
    """Name the scans that would show a clear dip, but do not reach it."""
    cells, missed = model.cells, []
    totals = np.add.reduceat(model.counts, cells.first_cell[:-1])
    depth = fit.levels[:, 1] / fit.levels[:, 0].clip(1e-12)
    evidence = np.bincount(model.block_of_curve, 0.1 * totals * depth**2) * cells.weight
    reached: dict[int, float] = {}
    for number, block in enumerate(model.blocks):
        if block.envelope:
            best = fit.overlap[model.block_of_point == number].max() / block.envelope.peak
            reached[block.zero] = max(reached.get(block.zero, 0.0), best)
    for block, strength in zip(model.blocks, evidence, strict=True):
        if block.envelope and strength > _CLEAR_DIP_SIGMAS**2 and reached[block.zero] < 0.5:
            missed.append(block.name)
    return missed


def blame(model: Likelihood, found: Misfit, probabilities: Sequence[float]) -> list[str]:
    """Say which curves and ports are at fault, and what could do that."""
    messages, excess = [], found.by_curve - found.freedom
    shape_is_wrong = probabilities[1] < FALSE_ALARM / 3
    if shape_is_wrong and found.by_distance.sum() > 0.1 * excess.sum():
        messages.append(
            "the dips do not have the shape of the envelope: check the spectra and the stage's "
            "scale and passes, or choose another envelope (anticorrelated, measured)"
        )
    if found.calibration > 12 and found.calibration > 0.1 * excess.sum():
        messages.append("the reference splitter and the interferometer disagree on γ")
    if min(probabilities[0], probabilities[2]) < FALSE_ALARM / 3 or not messages:
        cells, names = model.cells, []
        for curve in np.argsort(-excess)[:3]:
            outputs = ",".join(str(port + 1) for port in cells.outputs[curve] if port >= 0)
            block = model.blocks[model.block_of_curve[curve]]
            where = f"output{'s' * (',' in outputs)} {outputs}"
            names.append(f"{block.name} at {where} ({np.sqrt(found.by_curve[curve]):.0f}σ)")
        inputs = _worst_ports(cells.inputs[model.block_of_curve], excess)
        messages.append(
            f"the counts fit no unitary: worst are {listed(names)}. The misfit is largest at "
            f"outputs {_worst_ports(cells.outputs, excess)} and inputs {inputs}. Look for swapped "
            "cables, drift during the run, or loss inside the interferometer"
        )
    return [f"the model does not fit: {message}" for message in messages]


def swapped_outputs(model: Likelihood) -> str | None:
    """Name two outputs whose exchange makes the wings of some scans agree with the singles."""
    singles = [block for block in model.blocks if block.envelope is None]
    amplitude, efficiency = balance(singles_table(model.modes, singles))
    table, found = amplitude**2, defaultdict(list)
    pairs = np.column_stack(np.triu_indices(model.modes, 1))
    orders = np.tile(np.arange(model.modes), (len(pairs) + 1, 1))
    orders[np.arange(len(pairs))[:, None], pairs] = pairs[:, ::-1]
    for block in model.blocks:
        if block.envelope is None or block.brightness == "curve" or len(block.outputs) < 3:
            continue
        curves, (a, b) = block.curves, block.inputs
        overlap = block.envelope(curves.delay_fs - find_zero(curves, block.envelope)[0])
        wings = fit_depths(curves, overlap).baseline.clip(0) * len(overlap)
        i, j = (orders[:, column] for column in block.outputs.T)
        shares = table[i, a] * table[j, b] + table[j, a] * table[i, b]
        # A detector's efficiency stays when fibres are swapped, and moves with its cable.
        seen = efficiency[block.outputs].prod(axis=1), efficiency[i] * efficiency[j]
        expected = shares * np.array(np.broadcast_arrays(*seen))
        expected *= wings.sum() / expected.sum(axis=2, keepdims=True).clip(1e-300)
        misfits = 4 * np.sum((np.sqrt(expected) - np.sqrt(wings)) ** 2, axis=2).min(axis=0)
        if misfits[-1] > 10 * max(misfits.min(), 2 * len(wings)):
            found[int(misfits.argmin())].append(block.name)
    if not found:
        return None
    best = max(found, key=lambda pair: len(found[pair]))
    return (
        "the model does not fit: the cables of outputs {} and {} seem to have been swapped between "
        "the singles and {}".format(*(pairs[best] + 1), listed(found[best]))
    )


def _worst_ports(ports: np.ndarray, excess: Floats) -> str:
    used = ports.ravel() >= 0
    total = np.bincount(ports.ravel()[used], np.repeat(excess, 2)[used])
    mean = total / np.bincount(ports.ravel()[used]).clip(1)
    return " and ".join(str(port + 1) for port in sorted(np.argsort(-mean)[:2]))


def distinguishable_probability(model: Likelihood, rng: np.random.Generator) -> float | None:
    """Return the p-value of the counts for photons that do not interfere at all."""
    statistics = np.zeros(41)
    for block, dispersion in zip(model.blocks, model.block_dispersion, strict=True):
        if block.envelope is None:
            continue
        curves = block.curves
        if block.brightness == "point":
            exposure = (curves.counts - curves.background).sum(axis=0).clip(1e-3)
            curves = replace(curves, exposure=exposure / exposure.mean())
        zeros, flat = trial_zeros(curves.delay_fs, block.envelope)[::2], curves.flat
        for replicate in range(len(statistics)):
            counts = draw_counts(rng, flat, dispersion) if replicate else curves.counts
            trial = replace(curves, counts=counts)
            statistics[replicate] += dip_evidence(trial, block.envelope, zeros).max()
    return tail_probability(statistics[0], statistics[1:]) if statistics.any() else None
