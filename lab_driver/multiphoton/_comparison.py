"""Three-fold counts against the prediction, its conjugate, and distinguishable photons."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr
from lab_driver._types import Floats, Matrix
from lab_driver.optics._internal import deviance, draw_counts, tail_probability

Verdict = Literal["as given", "conjugate", "undecided"]

_FALSE_ALARM = 0.005
_DECISIVE_SIGMAS = 3.5
_ORDERS = np.array(list(itertools.permutations(range(3))))


@dataclass(frozen=True, eq=False)
class Comparison:
    """What three-fold counts say of a matrix. Arrays have a row for each point.

    Attributes
    ----------
    outputs : ndarray
        The three outputs of each column, counted from 0.
    delays_fs : ndarray
        When each of the three photons arrived.
    counts, expected : ndarray
        ``expected`` is for the matrix or its conjugate, whichever fits better.
    p_value, distinguishable_p_value : float
        How often the prediction, or photons that do not interfere, would be as far off.
    conjugation : {"as given", "conjugate", "undecided"}
        Which of the two is the real interferometer.
    separation_sigmas : float
        How far apart the two predictions are, at these counts.
    gamma : float
        The mode matching that the prediction rests on.
    """

    outputs: NDArray[np.int64]
    delays_fs: Floats
    counts: Floats
    expected: Floats
    p_value: float
    distinguishable_p_value: float
    conjugation: Verdict
    separation_sigmas: float
    gamma: float

    __repr__ = brief_repr

    @property
    def model_fits(self) -> bool:
        """Whether the counts agree with the prediction."""
        return self.p_value >= _FALSE_ALARM

    def __str__(self) -> str:
        verdicts = {
            "as given": "the interferometer is the matrix as given, not its conjugate",
            "conjugate": "the interferometer is the complex conjugate of the matrix given",
            "undecided": "the data do not decide between the matrix and its conjugate",
        }
        classical = "ruled out" if self.distinguishable_p_value < _FALSE_ALARM else "not ruled out"
        agree = "agree" if self.model_fits else "DISAGREE"
        return (
            f"{self.counts.sum():.0f} three-fold counts "
            f"{agree} with the prediction at γ = {self.gamma:.3f} (p = {self.p_value:.2g})\n"
            f"distinguishable photons are {classical} (p = {self.distinguishable_p_value:.2g})\n"
            f"{verdicts[self.conjugation]}; the two are {self.separation_sigmas:.1f}σ apart"
        )


def three_fold_rates(columns: Matrix, outputs: NDArray[np.int64], grams: Matrix) -> Floats:
    """Return the chance of one photon in each of three outputs, for each Gram matrix."""
    paths = columns[outputs[:, None, :], _ORDERS].prod(axis=-1)
    overlaps = grams[:, _ORDERS[:, None], _ORDERS].prod(axis=-1)
    return np.einsum("os,pst,ot->po", paths.conj(), overlaps, paths, optimize=True).real.clip(0)


def expected_counts(rates: Floats, exposure: Floats, counts: Floats, background: Floats) -> Floats:
    """Return the means, with a row for each point and each column's efficiency from its counts."""
    shape = rates * exposure[:, None]
    light = (counts - background).sum(axis=0).clip(0)
    return shape * light / shape.sum(axis=0).clip(1e-300) + background


def compare(
    outputs: NDArray[np.int64],
    delays_fs: Floats,
    counts: Floats,
    background: Floats,
    exposure: Floats,
    models: list[tuple[Matrix, Matrix]],
    gamma: float,
    rng: np.random.Generator,
) -> Comparison:
    """Run the bootstrap tests.

    Each model is three columns of U and a Gram matrix for each point. The first is the estimate,
    and the others are its replicates. Each triple of outputs has its own efficiency.
    """

    def scaled(rates: Floats, seen: Floats) -> Floats:
        return expected_counts(rates, exposure, seen, background)

    def hypotheses(columns: Matrix, grams: Matrix) -> list[Floats]:
        both = [three_fold_rates(each, outputs, grams) for each in (columns, columns.conj())]
        return [*both, np.ones(counts.shape)]

    def misfits(seen: Floats) -> list[float]:
        return [float(deviance(seen, scaled(rates, seen)).sum()) for rates in nominal]

    nominal = hypotheses(*models[0])
    observed = np.array(misfits(counts))
    # null[replicate, true hypothesis, fitted hypothesis]
    null = np.array(
        [
            [misfits(draw_counts(rng, scaled(rates, counts))) for rates in hypotheses(*model)]
            for model in models[1:]
        ]
    )
    better = int(observed[:2].argmin())
    p_value = tail_probability(observed[better], null[:, better, :2].min(axis=1))
    lead, leads = observed[1] - observed[0], null[:, :2, 1] - null[:, :2, 0]
    means, spreads = leads.mean(axis=0), leads.std(axis=0).clip(1e-6)
    excluded = (lead - means) * [-1, 1] / spreads > _DECISIVE_SIGMAS
    verdict: Verdict = "undecided"
    if p_value >= _FALSE_ALARM and excluded[1 - better] and not excluded[better] and abs(lead) > 6:
        verdict = "conjugate" if better else "as given"
    return Comparison(
        outputs,
        delays_fs,
        counts,
        scaled(nominal[better], counts),
        p_value,
        tail_probability(observed[2], null[:, 2, 2]),
        verdict,
        float(abs(means[0] - means[1]) / spreads.mean()),
        gamma,
    )
