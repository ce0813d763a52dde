"""How well a fit agrees with its data.

Scatter from point to point is noise, however large, and widens the error bars. What is tested is
structure: the level and the depth of each curve, and the shape of the dips.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from lab_driver._types import Floats
from lab_driver.characterization._choice.solution import Solution
from lab_driver.characterization._fit.light import Misfit
from lab_driver.characterization._terms.counts import Counts

FALSE_ALARM = 0.006
SUSPICIOUS = 2e-3
_SHAPE_BINS = 8
_BIN_FWHM = 0.3
# Noise that is learnt starts from a usual size, which is worth this many numbers.
_USUAL_NOISE_WORTH = 1.0
_SETTLED = 0.15


@dataclass(frozen=True, eq=False)
class Goodness:
    """The χ² of a fit.

    Attributes
    ----------
    misfits : tuple of Misfit
        One for each term.
    freedom : ndarray
        Each term's degrees of freedom, less the parameters that it has paid for.
    by_distance : ndarray
        The χ² of the dips' shape, by distance from their centres.
    tension : float
        That of the reference splitter's γ.
    """

    misfits: tuple[Misfit, ...]
    freedom: Floats
    by_distance: Floats
    tension: float
    known: np.ndarray

    @property
    def chi2(self) -> Floats:
        """Each term's χ² of levels and depths."""
        return np.array([each.by_curve.sum() for each in self.misfits])

    @property
    def probabilities(self) -> tuple[float, float, float]:
        """The p-values of the levels and depths, of the shape, and of the worst single curve."""
        freedom = max(self.freedom[self.known].sum() + (self.tension > 0), 1.0)
        worst = [
            chdtrc(each.freedom.clip(1), each.by_curve).min() * len(each.by_curve)
            for each, known in zip(self.misfits, self.known, strict=True)
            if known
        ]
        return (
            float(chdtrc(freedom, self.chi2[self.known].sum() + self.tension)),
            float(chdtrc(_SHAPE_BINS, self.by_distance.sum())),
            float(min([1.0, *(2 * each for each in worst)])),
        )


def goodness(solution: Solution) -> Goodness:
    """Return the structure that is left in the residuals."""
    return solution.remembered(_goodness)


def _dispersion(solution: Solution) -> tuple[float, float]:
    return solution.counts[0].estimate_dispersion(solution.counts[1]) if solution.counts else (1, 1)


def _goodness(solution: Solution) -> Goodness:
    model, fit, leverage = solution.model, solution.fit, solution.information.leverage
    misfits = tuple(
        term.misfit(fit.light.part(*span), found)
        for term, span, found in zip(model.terms, model.spans, fit.predictions, strict=True)
    )
    paid = leverage[:, : leverage.shape[1] - model.overlap.outline_features(model.parameters.place)]
    freedom = [
        max(each.freedom.sum() - each.profiled - paid[blocks].sum(), 0.0)
        for each, (blocks, _) in zip(misfits, model.spans, strict=True)
    ]
    gamma, calibrated = model.parameters.slices["gamma"], "reference" in model.parameters.slices
    tension = calibrated * float(((fit.state["gamma"] - gamma.centre) / gamma.width)[0] ** 2)
    known = np.array([term.noise_is_known for term in model.terms])
    return Goodness(misfits, np.array(freedom), _shape_misfit(solution), tension, known)


def _shape_misfit(solution: Solution) -> Floats:
    if solution.counts is None or "zero" not in solution.fit.state:
        return np.zeros(_SHAPE_BINS)
    (term, found), overlap = solution.counts, solution.model.overlap
    distance = np.abs(overlap.distance_fs(solution.fit.state)) / (_BIN_FWHM * overlap.fwhm_fs)
    bins = distance.clip(0, _SHAPE_BINS - 1).astype(int)[term.cells.point]
    scanned = np.array([block.timing == "scanned" for block in term.blocks])
    response = term.lit(found) * found.levels[term.curve_of_cell, 1] / found.mean.clip(0.5)
    weighted = (term.cells.weight * scanned)[term.block_of_curve][term.curve_of_cell] * response
    signal = np.bincount(bins, weighted * (term.counts - found.mean), _SHAPE_BINS)
    return signal**2 / np.bincount(bins, weighted * response * found.mean, _SHAPE_BINS).clip(1e-9)


def probability(solution: Solution) -> float:
    """Return a quick p-value, which noise from point to point does not lower."""
    if solution.counts:
        term = solution.counts[0]
        if (dispersion := solution.remembered(_dispersion)) != term.dispersion:
            terms = [term.with_noise(dispersion, term.scatter), *solution.model.terms[1:]]
            solution = replace(solution, model=solution.model.with_terms(terms))
    return min(goodness(solution).probabilities)


def with_learnt_noise(solution: Solution, widen: bool) -> Solution:
    """Return the fit with the variances that its residuals show: the same one, if it has them.

    With ``widen``, structure that the model leaves is taken as noise too.
    """
    terms, changed = list(solution.model.terms), False
    found = goodness(solution) if widen or not all(t.noise_is_known for t in terms) else None
    for number, (term, prediction) in enumerate(zip(terms, solution.fit.predictions, strict=True)):
        scatter, before = term.scatter, np.array([1.0, 1.0])
        dispersion = (1.0, 1.0)
        if isinstance(term, Counts):
            before, dispersion = np.array(term.dispersion), solution.remembered(_dispersion)
        if found and (widen or not term.noise_is_known):
            chi2 = found.chi2[number] * term.scatter * before[1] / dispersion[1]
            freedom = found.freedom[number]
            scatter = (chi2 + _USUAL_NOISE_WORTH) / (freedom + _USUAL_NOISE_WORTH)
            if term.noise_is_known:
                doubt = SUSPICIOUS if term.scatter == 1 else 10 * SUSPICIOUS
                scatter = max(scatter, 1.0) if chdtrc(max(freedom, 1), chi2) < doubt else 1.0
        ratios = np.append(dispersion / before, scatter / term.scatter)
        if np.abs(np.log(ratios)).max() > _SETTLED or (max(dispersion) > 1) != (before.max() > 1):
            own = term.with_noise(dispersion, term.scatter) if isinstance(term, Counts) else term
            terms[number], changed = own.rescaled(float(scatter), prediction), True
    return solution.refit(solution.model.with_terms(terms)) if changed else solution
