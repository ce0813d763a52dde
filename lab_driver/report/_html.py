"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from lab_driver import __version__
from lab_driver._caveats import part_in_words
from lab_driver.characterization import Measurements, Result
from lab_driver.formats._internal import PathLike, write_new_text
from lab_driver.optics import transfer_error
from lab_driver.report import _charts


def write_report(
    result: Result,
    path: PathLike,
    *,
    measurements: Measurements | None = None,
    title: str = "interferometer",
    details: Mapping[str, str] | None = None,
    truth: NDArray[np.complex128] | None = None,
) -> Path:
    """Write a new report of a result.

    Parameters
    ----------
    result : Result
    path : path
    measurements : Measurements, optional
        Supplies the spectra and any visibilities.
    title : str
    details : mapping, optional
        Labelled lines to show under the title.
    truth : ndarray, optional
        A simulation's hidden matrix at the result's ports, to score the result by.
    """
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.tests["known"] = lambda value: value is not None and bool(np.isfinite(value))
    dips = measurements.visibilities if measurements else None
    page = environment.from_string(source).render(
        result=result,
        title=title,
        details=details or {},
        version=__version__,
        true_error=None if truth is None else transfer_error(result.matrix, truth),
        entries=_entries(result),
        scans=[(fit, _charts.dip_charts(fit)) for fit in result.fits if np.ptp(fit.delay_fs)],
        centres=[_charts.centre_chart(fit) for fit in result.fits if not np.ptp(fit.delay_fs)],
        visibilities=_charts.visibility_charts(result, dips) if dips else [],
        no_spectra=bool(measurements and not measurements.spectra),
        part=part_in_words(result),
        spectra=_charts.spectrum_charts(measurements.spectra if measurements else ()),
        left=_charts.LEFT,
        right=_charts.RIGHT,
    )
    return write_new_text(path, page)


def _polar_sigma(result: Result) -> NDArray[np.float64]:
    """Return the errors of the amplitudes and of the phases."""
    matrix, sigma, replicates = result.matrix, result.matrix_sigma, result.matrix_replicates
    if replicates is not None and len(replicates):
        offsets = [np.abs(replicates) - np.abs(matrix), np.angle(replicates * matrix.conj())]
        return np.sqrt(np.mean(np.square(offsets), axis=1))
    if sigma is None:
        return np.zeros((2, *matrix.shape))
    cosine, sine = np.cos(np.angle(matrix)), np.sin(np.angle(matrix))
    across = np.hypot(sigma.real * sine, sigma.imag * cosine) / np.abs(matrix).clip(1e-12)
    return np.array([np.hypot(sigma.real * cosine, sigma.imag * sine), across.clip(max=np.pi)])


def _entries(result: Result) -> list[list[dict[str, Any]]]:
    amplitude_sigma, phase_sigma = _polar_sigma(result)
    loose, largest = set(result.undetermined_phases), np.abs(result.matrix).max()
    return [
        [
            {
                "amplitude": abs(value),
                "shade": abs(value) / largest,
                "amplitude_sigma": amplitude_sigma[i, j],
                "phase": None if (output, port) in loose else float(np.angle(value)) + 0.0,
                "phase_sigma": phase_sigma[i, j],
            }
            for j, (port, value) in enumerate(zip(result.inputs, row, strict=True))
        ]
        for i, (output, row) in enumerate(zip(result.outputs, result.matrix, strict=True))
    ]
