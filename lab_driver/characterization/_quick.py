"""A unitary without error bars or verdict, for studies that make thousands."""

from lab_driver._types import Matrix
from lab_driver.characterization._choice.choose import fit_all
from lab_driver.characterization._errors.bars import Changes
from lab_driver.characterization._fit.symmetric import square_root
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._overlap.envelopes import Envelopes
from lab_driver.characterization._stepwise.procedure import estimate


def quick_estimate(counts: Measurements, method: str) -> tuple[Matrix, float | None]:
    """Return a method's unitary and, for the joint fit, the Cramér-Rao bound of its error."""
    envelopes = Envelopes(counts, "independent")
    if method != "joint":
        return estimate(counts, envelopes, method).unitary, None
    solution = fit_all(counts, envelopes, "unitary")[0]
    steps = square_root(solution.information.covariance_of("turn")[0])
    return solution.matrix, Changes(solution.model, solution.fit.state).error(steps)
