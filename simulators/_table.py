"""The virtual optical table: the hidden truth, where the light goes, and the time."""

import itertools
import threading
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from lab_driver._route import OFF, REFERENCE, Route, padded, port_of
from lab_driver._settings import File, Fraction, NonNegative, Number, Positive, Section, Whole
from lab_driver._types import Floats, Matrix
from lab_driver.devices.drivers import Cancelled
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum, haar_unitary, nearest_unitary
from lab_driver.runs import Wiring
from lab_driver.simulators._flaws import Flaws, Preset, flaw_stream
from lab_driver.simulators._overlap import builtin_spectra, inner_product, pair_overlap
from lab_driver.simulators._polarization import Waveplates

_TYPING_TOLERANCE = 0.02


class SimulationSettings(Section):
    """The hidden truth: the ``[simulation]`` section of a bench file.

    Each port's value is drawn from the ranges given as [lowest, highest].
    """

    seed: Annotated[Whole, Field(ge=0)] = 0
    unitary: str = "haar"
    gamma: Fraction = 0.95
    pair_kind: Literal["independent", "anticorrelated"] = "independent"
    spectra: tuple[File, ...] = ()
    pair_rate_hz: Positive = 4e5
    collection: Fraction = 0.5
    port_transmission: tuple[Fraction, Fraction] = (0.5, 1.0)
    detector_efficiency: tuple[Fraction, Fraction] = (0.6, 0.9)
    dark_rate_hz: NonNegative = 100.0
    drift: Annotated[NonNegative, Field(le=1)] = 0.1
    drift_time_s: Positive = 600.0
    zero_spread_fs: NonNegative = 800.0
    reference_reflectivity: Fraction = 0.47
    stage_speed_mm_s: Positive = 2.0
    stage_travel_mm: Positive = 25.0
    pace: Annotated[NonNegative, Field(le=100)] = 0.0
    pair_probability: Annotated[Positive, Field(le=0.2)] = 0.01
    herald_efficiency: tuple[Fraction, Fraction] = (0.5, 0.7)
    tags: bool = False
    jitter_ps: Annotated[NonNegative, Field(le=1e6)] = 50.0
    dead_time_ps: Annotated[Whole, Field(ge=0, le=10**9)] = 20_000
    cable_spread_ps: Annotated[Whole, Field(ge=0, le=10**8)] = 8000
    plate_zero_error_deg: NonNegative = 0.0
    retardance_error: Fraction = 0.0
    scrambled_polarization: bool = False
    polarizer_leak: Annotated[NonNegative, Field(le=0.5)] = 0.0
    reflectivity_error: Fraction = 0.0
    static_phase_error_rad: NonNegative = 0.0
    heater_slope_error: Fraction = 0.0
    heater_crosstalk: Fraction = 0.0
    heater_nonlinearity: Annotated[Number, Field(ge=-0.25, le=1)] = 0.0
    heater_settling_s: NonNegative = 0.0
    flaws: Preset = "none"
    path_loss_db: Annotated[NonNegative, Field(le=10)] | None = None
    inner_loss: Fraction | None = None
    polarization_rad: Annotated[NonNegative, Field(le=10)] | None = None
    coupling_wander: Annotated[NonNegative, Field(le=0.5)] | None = None
    dead_time: Annotated[NonNegative, Field(le=0.9)] | None = None
    spectral_width_error: Annotated[Number, Field(ge=-0.5, le=0.5)] | None = None


class OpticalTable:
    """Sources, an interferometer, a reference splitter and detectors, on virtual time.

    The reference splitter's outputs reach the first two detectors.

    Parameters
    ----------
    modes : int
    sources : int
        2 for a movable pair, or one for each input.
    unitary : array_like or str, optional
        The hidden matrix, or its name or file. Haar-random by default.
    spectra : sequence of Spectrum or path, optional
        Used in turn for the sources. By default they are built in.
    wiring : Wiring, optional
        Where the detectors and the waveplates stand. By default each output has a detector.
    **settings
        The keys of a bench file's ``[simulation]`` section.

    Attributes
    ----------
    interferometer : callable
        Returns the matrix of the moment. Replace it to make the matrix drift or follow actuators.
    source_power : ndarray
        A factor on each source's light. Set one to 0 to make that source go dark.
    placement : tuple of int
        The output at which each detector stands.
    plates : Waveplates or None
    detector_of_ray : ndarray
        The detector that each row of `transfer` reaches. Through a leaking polarizer, two do.
    flaws : Flaws
        The size of each flaw.
    polarization_rad : dict
        The angle of the polarization at each destination.
    """

    def __init__(
        self,
        modes: int,
        sources: int = 2,
        *,
        unitary: ArrayLike | str = "haar",
        spectra: Sequence[Spectrum | Path | str] = (),
        wiring: Wiring | None = None,
        **settings: Any,
    ) -> None:
        self.modes, self.sources = modes, sources
        self.settings = given = SimulationSettings(**settings)
        self.gamma = given.gamma
        self.wiring = wiring = wiring or Wiring.whole(modes)
        self.placement, self.detectors = wiring.placements[0], wiring.detectors
        self.plates: Waveplates | None = None
        if wiring.preparers or wiring.analysers:
            errors = given.plate_zero_error_deg, given.retardance_error, given.polarizer_leak
            self.plates = Waveplates(wiring, *errors, given.seed, given.scrambled_polarization)
        rays = self.plates.rays_per_detector if self.plates else 1
        self.detector_of_ray = np.tile(np.arange(self.detectors), rays)
        truth = np.random.default_rng([given.seed, 0])
        hidden = _hidden_matrix(unitary, modes, haar_unitary(modes, truth))
        self.interferometer: Callable[[], Matrix] = lambda: hidden
        self.spectra = _source_spectra(spectra, sources, given.seed)
        self.input_transmission = _between(truth, given.port_transmission, modes)
        self.output_transmission = _between(truth, given.port_transmission, modes)
        self.detector_efficiency = _between(truth, given.detector_efficiency, modes)
        self._port_phases = np.exp(2j * np.pi * truth.random((2, modes)))
        inlets = [*(str(port + 1) for port in range(modes)), *REFERENCE]
        offsets = truth.uniform(-1, 1, len(inlets)) * given.zero_spread_fs
        self._path_delay_fs = dict(zip(inlets, offsets.tolist(), strict=True))
        self._drift_phases = 2 * np.pi * truth.random((sources, 3))
        self.herald_efficiency = _between(truth, given.herald_efficiency, sources)
        sizes = {flaw.name: getattr(given, flaw.name) for flaw in fields(Flaws)}
        self.flaws = Flaws.of(given.flaws, **sizes)
        self._inside = self.flaws.inside(modes, given.seed)
        angles = flaw_stream(given.seed, "polarization").normal(size=len(inlets))
        angles *= self.flaws.polarization_rad
        self.polarization_rad = dict(zip(inlets, angles.tolist(), strict=True))
        seen = np.outer(
            self.detector_efficiency * self.output_transmission, self.input_transmission
        )
        self._brightest = given.collection * float((seen * abs(hidden @ self._inside) ** 2).max())
        self.source_power = np.ones(sources)
        self.stage_delay_fs = np.zeros(sources)
        self.destinations: Route = (OFF,) * sources
        self._overlaps: dict[tuple[int, int], Callable[..., Any]] = {}
        self._lock = threading.Lock()
        # Whole nanoseconds, so that the order in which parallel moves end cannot change the sum.
        self._now_ns = 0
        self.restart_noise(0)

    @property
    def unitary(self) -> Matrix:
        """The hidden matrix, ``U[output, input]``, before any loss inside it."""
        return self.interferometer()

    @property
    def matrix(self) -> Matrix:
        """The hidden matrix with the loss inside it, scaled to a mean column power of 1."""
        return self.flaws.lossy(self.interferometer(), self.settings.seed)

    @property
    def now_s(self) -> float:
        """The virtual time."""
        return self._now_ns * 1e-9

    @property
    def now_ps(self) -> int:
        """The virtual time, exactly."""
        return self._now_ns * 1000

    def restart_noise(self, stream: int) -> None:
        """Draw the noise from another stream, as a resumed run must. The truth stays."""
        self.rng = np.random.default_rng([self.settings.seed, 1, stream])
        self._wander_rng = flaw_stream(self.settings.seed, "coupling", stream)
        self._couplings: tuple[Route, NDArray[np.float64]] = ((), np.ones(self.modes))

    def advance(self, duration_s: float, cancel: threading.Event | None = None) -> None:
        """Let virtual time pass, which takes ``pace`` times as long on the real clock."""
        if (cancel or threading.Event()).wait(duration_s * self.settings.pace):
            raise Cancelled("cancelled on the virtual table")
        with self._lock:
            self._now_ns += round(duration_s * 1e9)

    def route(self, destinations: Sequence[str]) -> None:
        """Send source k to ``destinations[k]``."""
        self.destinations = padded(destinations, self.sources)

    def send(self, source: int, destination: str) -> None:
        """Change one source's destination."""
        with self._lock:
            before = self.destinations
            self.destinations = (*before[:source], destination, *before[source + 1 :])

    def brightness(self, source: int = 0) -> float:
        """Return the factor by which a source's pump has drifted."""
        periods_s = self.settings.drift_time_s * np.array([1.0, 2.7, 7.9])
        waves = np.sin(2 * np.pi * self.now_s / periods_s + self._drift_phases[source])
        return float(np.exp(self.settings.drift * waves.sum() / np.sqrt(1.5)))

    def pair_probabilities(self) -> NDArray[np.float64]:
        """Return each heralded source's chance of at least one pair in a pulse."""
        drift = np.array([self.brightness(source) for source in range(self.sources)])
        return (self.settings.pair_probability * drift).clip(max=0.5)

    def _output_couplings(self) -> NDArray[np.float64]:
        """Return the factor on each output's light, which wanders when the route has changed."""
        if self._couplings[0] != self.destinations:
            factors = np.exp(self._wander_rng.normal(0, self.flaws.coupling_wander, self.modes))
            self._couplings = (self.destinations, factors)
        return self._couplings[1]

    def blind_time_s(self, period_ps: float | None = None) -> float:
        """Return the dead time at which the brightest detector loses the share ``dead_time``.

        That is with one input lit, by a continuous pump or by one of this period. A herald may be
        the brightest.
        """
        rate_hz = self.settings.pair_rate_hz * self._brightest
        if period_ps:
            share = max(self._brightest, self.herald_efficiency.max())
            rate_hz = self.settings.pair_probability * 1e12 / period_ps * share
        return self.flaws.dead_time / (1 - self.flaws.dead_time) / rate_hz if rate_hz else 0.0

    @property
    def gathering(self) -> Floats:
        """The matrix that adds the powers of rays (columns) into those of detectors (rows)."""
        return np.eye(self.detectors)[:, self.detector_of_ray]

    def transfer(self) -> Matrix:
        """Return the amplitude from each source (column) to a click by each ray (row).

        Without a leaking polarizer, each detector has one ray.
        """
        ports, internal = self.wiring.ports, self.wiring.internal
        # Both polarizations of a path share its fibre's loss and phase.
        leaving = (self._port_phases[0] * np.sqrt(self.output_transmission))[:ports]
        entering = (self._port_phases[1] * np.sqrt(self.input_transmission))[:ports]
        lossy = leaving.repeat(internal)[:, None] * (self.interferometer() @ self._inside)
        lossy = lossy * entering.repeat(internal)
        reflectivity = self.settings.reference_reflectivity
        straight, crossed = np.sqrt(reflectivity), 1j * np.sqrt(1 - reflectivity)
        reference = np.array([[straight, crossed], [crossed, straight]])
        amplitudes = np.zeros((len(self.detector_of_ray), self.sources), dtype=complex)
        for source, destination in enumerate(self.destinations):
            if (port := port_of(destination)) is not None:
                amplitudes[:, source] = self._rays(lossy, port)
            elif destination in REFERENCE:
                amplitudes[:2, source] = reference[:, REFERENCE.index(destination)]
        collected = self.settings.collection * self.source_power
        detected = (self.detector_efficiency * self._output_couplings()).clip(max=1)
        return amplitudes * np.sqrt(np.outer(detected[self.detector_of_ray], collected))

    def _rays(self, matrix: Matrix, port: int) -> Matrix:
        if self.plates is None:
            return matrix[self.placement, port]
        # A device without internal modes does the same to both polarizations.
        polarized = matrix if self.wiring.internal == 2 else np.kron(matrix, np.eye(2))
        leaving = polarized[:, 2 * port : 2 * port + 2] @ self.plates.prepared(port)
        return self.plates.rays(leaving.reshape(-1, 2), self.placement)

    def _polarization_overlap(self, a: int, b: int) -> float:
        first, second = (self.polarization_rad.get(self.destinations[k], 0.0) for k in (a, b))
        return float(np.cos(first - second))

    def arrival_fs(self, source: int) -> float:
        """Return when a source's photon meets the others: its stage plus its fibre."""
        fibre_fs = self._path_delay_fs.get(self.destinations[source], 0.0)
        return float(self.stage_delay_fs[source]) + fibre_fs

    def overlap(self, a: int, b: int) -> float:
        """Return the weight of two sources' interference term: γ times the dip's envelope."""
        if (a, b) not in self._overlaps:
            kind = self.settings.pair_kind
            self._overlaps[a, b] = pair_overlap(self.spectra[a], self.spectra[b], kind)
        delay_fs = np.array([self.arrival_fs(a) - self.arrival_fs(b)])
        matching = self.gamma * self._polarization_overlap(a, b) ** 2
        return matching * float(self._overlaps[a, b](delay_fs)[0])

    def gram(self) -> Matrix:
        """Return the overlaps ⟨φ_k|φ_l⟩ of independent sources' photons, mode matching included."""
        gram = np.eye(self.sources, dtype=complex)
        for a, b in itertools.combinations(range(self.sources), 2):
            product = inner_product(self.spectra[a], self.spectra[b])
            gram[a, b] = np.sqrt(self.gamma) * product(self.arrival_fs(b) - self.arrival_fs(a))
            gram[a, b] *= self._polarization_overlap(a, b)
            gram[b, a] = gram[a, b].conjugate()
        # Quadrature can leave an eigenvalue just below zero.
        lift = max(-np.linalg.eigvalsh(gram)[0], 0)
        return (gram + lift * np.eye(self.sources, dtype=complex)) / (1 + lift)


def _between(
    rng: np.random.Generator, ends: tuple[float, float], count: int
) -> NDArray[np.float64]:
    return rng.uniform(min(ends), max(ends), count)


def _hidden_matrix(given: ArrayLike | str, modes: int, haar: Matrix) -> Matrix:
    if isinstance(given, str):
        if given == "haar":
            return haar
        from lab_driver.formats import read_matrix

        given = read_matrix(given)
    matrix = np.asarray(given, dtype=complex)
    if matrix.shape != (modes, modes):
        raise InputError(f"simulation.unitary has shape {matrix.shape}, but modes is {modes}")
    unitary = nearest_unitary(matrix)
    if np.abs(unitary - matrix).max() > _TYPING_TOLERANCE:
        raise InputError("simulation.unitary is not unitary")
    return unitary


def _source_spectra(
    given: Sequence[Spectrum | Path | str], sources: int, seed: int
) -> tuple[Spectrum, ...]:
    if not given:
        return tuple(builtin_spectra(sources, seed))
    from lab_driver.formats import read_spectrum

    spectra = [item if isinstance(item, Spectrum) else read_spectrum(item) for item in given]
    return tuple(spectra[source % len(spectra)] for source in range(sources))
