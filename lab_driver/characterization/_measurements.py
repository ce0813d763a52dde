"""The counts that a characterization starts from. Ports count from 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr
from lab_driver.optics import Spectrum

MAX_MODES = 128


@dataclass(frozen=True)
class Plate:
    """A waveplate as the bench believes it to be.

    Attributes
    ----------
    name : str
        Plates of one name share the unknown errors of their zero and their retardance.
    retardance_rad : float
        π for a half-wave plate, and π/2 for a quarter-wave plate.
    angle_rad : float
        Of the fast axis, from H towards V.
    """

    name: str
    retardance_rad: float
    angle_rad: float

    @property
    def jones(self) -> NDArray[np.complex128]:
        """R(θ) diag(1, exp(−iδ)) R(−θ): up to a phase, the plate of `lab_driver.decomposition`."""
        cos, sin = np.cos(self.angle_rad), np.sin(self.angle_rad)
        turn = np.array([[cos, -sin], [sin, cos]])
        return (turn * [1, np.exp(-1j * self.retardance_rad)]) @ turn.T


@dataclass(frozen=True)
class Beam:
    """The way from a source to a path of the device, or from a path to a detector.

    A source's light is polarized along ``axis`` (0 is H, and 1 is V), passes ``plates`` in order,
    and enters ``path``. A detector's light leaves ``path``, passes ``plates`` in order, and its
    component along ``axis`` is detected.
    """

    path: int
    plates: tuple[Plate, ...]
    axis: int = 0

    @property
    def jones(self) -> NDArray[np.complex128]:
        """All plates together. A source sends the column ``axis``; a detector sees that row."""
        matrix = np.eye(2, dtype=complex)
        for plate in self.plates:
            matrix = plate.jones @ matrix
        return matrix


@dataclass(frozen=True)
class Optics:
    """The states that some counts were prepared in, and analysed for.

    Attributes
    ----------
    sources : tuple of Beam
        One for singles, and two for a scan.
    detectors : tuple of Beam
        A detector keeps its place here in all settings.
    """

    sources: tuple[Beam, ...]
    detectors: tuple[Beam, ...]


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
    optics : Optics, optional
        With it, ``input`` is a path, and ``counts`` has a column for each of its detectors.
    """

    input: int
    counts: NDArray[np.float64]
    background: NDArray[np.float64] | None = None
    duration_s: NDArray[np.float64] | None = None
    power: bool = False
    detectors: NDArray[np.int64] | None = None
    optics: Optics | None = None

    __repr__ = brief_repr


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
    optics : Optics, optional
        With it, ``inputs`` are paths, and ``outputs`` index its detectors.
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
    optics: Optics | None = None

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

    __repr__ = brief_repr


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
    internal : int
        Modes on each path: 2 for polarization, and then all counts have their ``optics``.
        ``modes`` is paths × internal.

    Examples
    --------
    A splitter, from its singles and the depth of its one dip:

    >>> import numpy as np
    >>> singles = Singles(0, np.array([[7000, 3000]])), Singles(1, np.array([[3000, 7000]]))
    >>> pair = np.array([[0, 1]])
    >>> dip = Visibilities(pair, pair, np.array([0.68]), np.array([0.01]))
    >>> result = analyze(Measurements(2, singles, (), (), visibilities=dip), bootstrap=0)
    >>> (abs(result.matrix) ** 2).round(1).tolist()
    [[0.7, 0.3], [0.3, 0.7]]
    """

    modes: int
    singles: tuple[Singles, ...]
    scans: tuple[Scan, ...]
    spectra: tuple[Spectrum, ...]
    calibration: Measurements | None = None
    visibilities: Visibilities | None = None
    internal: int = 1

    __repr__ = brief_repr
