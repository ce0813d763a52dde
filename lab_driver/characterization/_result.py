"""What a characterization returns. Ports count from 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lab_driver.optics import Estimate


@dataclass(frozen=True, eq=False)
class ScanFit:
    """A scan beside the counts that the result predicts for it.

    ``counts`` and ``expected`` have a row for each row of ``outputs`` and a column for each delay.
    ``exposure`` is each point's fitted brightness times duration, with mean 1: divide by it to plot.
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

    @property
    def error(self) -> float | None:
        """The Frobenius norm of the error bars: the error to expect in the whole matrix."""
        return None if self.sigma is None else float(np.linalg.norm(self.sigma))
