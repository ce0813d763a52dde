"""What a characterization returns. Ports count from 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError
from lab_driver.optics import Estimate, fidelity


@dataclass(frozen=True, eq=False)
class ScanFit:
    """A scan beside the counts that the result predicts for it.

    ``counts`` and ``expected`` have a row for each row of ``outputs`` and a column for each delay.
    ``exposure`` is each point's fitted brightness times duration, with the mean 1.
    """

    inputs: tuple[int, int]
    outputs: NDArray[np.int64]
    delay_fs: NDArray[np.float64]
    counts: NDArray[np.float64]
    expected: NDArray[np.float64]
    exposure: NDArray[np.float64]
    zero_fs: float
    reference: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """A characterized interferometer.

    Attributes
    ----------
    unitary : ndarray
        ``U[output, input]``, with the port phases that ``gauge`` describes.
    sigma : ndarray or None
        Standard errors: its real part for Re U, and its imaginary part for Im U.
    gamma : Estimate
        The mode matching.
    model_fits : bool
        False if the counts reject the model; ``warnings`` then says where.
    replicates, gamma_replicates : ndarray or None
        Bootstrap replicates, shapes (n, m, m) and (n,), in the gauge of ``unitary``.
    input_transmission, output_transmission : ndarray or None
        Relative to the best port. Outputs include the detectors' efficiencies.
    undetermined_phases : tuple of (output, input)
        Entries whose phase the data cannot fix.
    p_value, distinguishable_p_value : float or None
        How often this model, or photons that do not interfere, would give counts as far off.
    dispersion : float
        The variance of the counts over Poisson's, which the error bars allow for.
    """

    unitary: NDArray[np.complex128]
    sigma: NDArray[np.complex128] | None
    gamma: Estimate
    model_fits: bool
    method: str
    warnings: tuple[str, ...] = ()
    gauge: str = "first row and column real and non-negative, Im U[2,2] >= 0"
    replicates: NDArray[np.complex128] | None = None
    gamma_replicates: NDArray[np.float64] | None = None
    input_transmission: NDArray[np.float64] | None = None
    output_transmission: NDArray[np.float64] | None = None
    undetermined_phases: tuple[tuple[int, int], ...] = ()
    fits: tuple[ScanFit, ...] = ()
    p_value: float | None = None
    distinguishable_p_value: float | None = None
    dispersion: float = 1.0

    @property
    def error(self) -> float | None:
        """The Frobenius norm of the error bars: the error to expect, in ``gauge``."""
        return None if self.sigma is None else float(np.linalg.norm(self.sigma))

    def _replicates(self) -> NDArray[np.complex128]:
        if self.replicates is None or len(self.replicates) < 2:
            raise InputError("an interval needs bootstrap replicates, and this result has none")
        return self.replicates

    def interval(
        self, figure: Callable[[NDArray[np.complex128]], float], level: float = 0.95
    ) -> tuple[float, float]:
        """Return the central interval of any function of the matrix, over the replicates."""
        values = [figure(replicate) for replicate in self._replicates()]
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        return float(low), float(high)

    def fidelity(self, target: ArrayLike, level: float = 0.95) -> tuple[float, float, float]:
        """Return the fidelity to a target, |Tr(U†V)| / m, and the ends of its interval.

        Noise can only lower the fidelity of a perfect device, so plain percentiles would never
        reach 1. The squared distance is therefore freed of the share that noise adds.
        """
        own = 1 - fidelity(self.unitary, target)
        replicates = self._replicates()
        noise = np.array([1 - fidelity(each, self.unitary) for each in replicates])
        linear = np.array([1 - fidelity(each, target) for each in replicates]) - own - noise
        tails = [(1 + level) / 2, (1 - level) / 2]
        worst, best = np.quantile(own - noise - linear, tails).clip(0)
        return 1 - own, float(1 - max(worst, own)), float(1 - min(best, own))

    def _repr_html_(self) -> str:
        sigma = np.abs(np.zeros_like(self.unitary) if self.sigma is None else self.sigma)
        head = "".join(f"<th>in {port + 1}</th>" for port in range(len(sigma[:16])))
        rows = "".join(
            f"<tr><th>out {port}</th>"
            + "".join(
                f"<td>{z.real:+z.4f}{z.imag:+z.4f}i" + (f"<br>± {s:.1g}" if s else "") + "</td>"
                for z, s in zip(values[:16], errors, strict=False)
            )
            + "</tr>"
            for port, (values, errors) in enumerate(zip(self.unitary[:16], sigma, strict=False), 1)
        )
        verdict = "the model fits" if self.model_fits else "the model does not fit"
        return (
            f"<p><b>{len(sigma)}-port unitary</b> ({escape(self.method)}): γ = {self.gamma}, "
            f"{verdict}</p><table><tr><th></th>{head}</tr>{rows}</table>"
            + "".join(f"<p>⚠ {escape(warning)}</p>" for warning in self.warnings)
        )
