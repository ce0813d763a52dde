"""The counts that a characterization starts from. Ports count from 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr
from lab_driver.optics import Spectrum

MAX_MODES = 128


@dataclass(frozen=True, eq=False)
class Singles:
    """Repeated single-photon counts with one input lit.

    Attributes
    ----------
    input : int
        The lit port.
    counts : ndarray, shape (repetitions, modes)
        Raw counts; NaN where an output was not counted. Each repetition has its own brightness.
    background : ndarray, same shape, optional
        How many of those counts are expected to be dark counts.
    duration_s : ndarray, shape (repetitions,), optional
        Counting times, if they are known. Otherwise they are taken as equal.
    power : bool
        True if ``counts`` are powers of laser light, in any unit. Their noise is learnt.
    detectors : ndarray, shape (modes,), optional
        Which detector stood at each output, or -1 for none, if detectors were moved.
    """

    input: int
    counts: NDArray[np.float64]
    background: NDArray[np.float64] | None = None
    duration_s: NDArray[np.float64] | None = None
    power: bool = False
    detectors: NDArray[np.int64] | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """Coincidences against delay for one pair of inputs: a curve for each pair of outputs.

    The curves of one point were counted together, and so share the source's brightness. Delays come
    in any order and may repeat. Scans with equal ``inputs`` share their zero of delay.

    Attributes
    ----------
    inputs : (int, int)
        The ports of the first and the second photon.
    sources : (int, int)
        Where their spectra are in `Measurements.spectra`.
    outputs : ndarray, shape (curves, 2)
    delay_fs : ndarray, shape (points,)
    counts : ndarray, shape (curves, points)
        Raw coincidences; NaN where a curve lacks a point.
    duration_s : ndarray, shape (points,), optional
        Counting times, if they are known. Otherwise they are taken as equal.
    accidentals : ndarray, shape (curves, points), optional
        How many of the counts are expected to be accidental.
    monitor : ndarray, shape (points,), optional
        A count that is proportional to brightness times duration and does not depend on the delay,
        such as the sum of the singles less dark counts.
    together : bool
        False if the curves were counted one after another, each at its own brightness.
    axis : {"delay", "position", "centre"}
        With "position", ``delay_fs`` is a stage's travel over the speed of light, and the number
        of passes is learnt from the dips. With "centre", every point is at the dip's centre, and
        ``delay_fs`` is 0.
    detectors : ndarray, shape (modes,), optional
        Which detector stood at each output, or -1 for none, if detectors were moved.
    """

    inputs: tuple[int, int]
    sources: tuple[int, int]
    outputs: NDArray[np.int64]
    delay_fs: NDArray[np.float64]
    counts: NDArray[np.float64]
    duration_s: NDArray[np.float64] | None = None
    accidentals: NDArray[np.float64] | None = None
    monitor: NDArray[np.float64] | None = None
    together: bool = True
    axis: Literal["delay", "position", "centre"] = "delay"
    detectors: NDArray[np.int64] | None = None

    __repr__ = brief_repr


@dataclass(frozen=True, eq=False)
class Visibilities:
    """The depths of dips, without their counts.

    Attributes
    ----------
    inputs, outputs : ndarray, shape (dips, 2)
    visibility : ndarray, shape (dips,)
        (C − Q) / C, with C the coincidences far from the dip and Q those at its centre.
    sigma : ndarray, shape (dips,), optional
        Standard errors. Without them the noise is learnt.
    """

    inputs: NDArray[np.int64]
    outputs: NDArray[np.int64]
    visibility: NDArray[np.float64]
    sigma: NDArray[np.float64] | None = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """Everything measured on one interferometer.

    Attributes
    ----------
    modes : int
        The device's ports, or the highest one that is known. Any of them may be unmeasured.
    singles : tuple of Singles
        An input may have none, or one for each placement of the detectors.
    scans : tuple of Scan
    spectra : tuple of Spectrum
        One for each source: two for a movable pair, or one for each input. Without any, the shape
        of the dips is learnt from the dips.
    calibration : Measurements, optional
        The same for the reference splitter, fed by the first two sources.
    visibilities : Visibilities, optional
    """

    modes: int
    singles: tuple[Singles, ...]
    scans: tuple[Scan, ...]
    spectra: tuple[Spectrum, ...]
    calibration: Measurements | None = None
    visibilities: Visibilities | None = None

    __repr__ = brief_repr
