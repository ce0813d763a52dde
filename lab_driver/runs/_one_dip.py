"""The one curve of a run that measured a single dip."""

from collections.abc import Sequence

import numpy as np

from lab_driver._route import on_reference
from lab_driver.characterization import Measurements
from lab_driver.optics import Spectrum
from lab_driver.runs._points import Point
from lab_driver.runs._two_photon import two_photon_measurements
from lab_driver.runs._wiring import Wiring

HOM = "hom"


def one_dip_measurements(
    points: Sequence[Point], spectra: tuple[Spectrum, ...], wiring: Wiring
) -> Measurements:
    """Return the counts. If the dip was the reference splitter's, that splitter is the device."""
    found = two_photon_measurements(points, spectra, wiring)
    return found if found.scans else found.calibration or found


def clearest_pair(
    points: Sequence[Point], chosen: Sequence[int] | None = None
) -> tuple[tuple[int, int], int]:
    """Return the two detectors with the clearest dip, and 1; or else the clearest peak's, and -1.

    Of ``chosen`` detectors it tells only whether they see a dip or a peak.
    All curves change at the same delay, so their strongest common change is the dip's shape.
    """
    upper = np.triu_indices(2 if on_reference(points[0].route) else len(points[0].singles), 1)
    counts = np.array([point.pairs[upper] for point in points])
    exposure = np.array([max(point.singles.sum(), 1.0) for point in points])[:, None]
    level = exposure * np.median(counts / exposure, axis=0)
    missing = (level - counts) / np.sqrt(level.clip(1))
    shape = np.linalg.svd(missing, full_matrices=False)[0][:, 0]
    depth = np.sign(shape[np.abs(shape).argmax()]) * shape @ missing
    best = int(depth.argmax() if depth.max() > 0.3 * np.abs(depth).max() else depth.argmin())
    if chosen:
        best = np.transpose(upper).tolist().index(sorted(chosen))
    return (int(upper[0][best]), int(upper[1][best])), 1 if depth[best] > 0 else -1
