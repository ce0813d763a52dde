"""Counts of a whole characterization in closed form, with no instruments in between."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Floats, Indices
from lab_driver.characterization import Measurements, Scan, Singles
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.simulators._flaws import Flaws, Preset, flaw_stream, square
from lab_driver.simulators._overlap import (
    PairKind,
    builtin_spectra,
    coherence_time_fs,
    pair_overlap,
)

_HALF_SCAN_IN_COHERENCE_TIMES = 3.0


def published_input_pairs(modes: int) -> list[tuple[int, int]]:
    """Return the 2m − 3 pairs that hold input 0 or input 1."""
    return [(a, b) for a in (0, 1) for b in range(a + 1, modes)]


@dataclass(frozen=True)
class _Setup:
    """What the interferometer and the reference splitter have in common."""

    rng: np.random.Generator
    gamma: float
    singles: float
    pairs: float
    delay_fs: Floats
    spectra: tuple[Spectrum, ...]
    kind: PairKind
    repetitions: int
    noise: bool
    excess_noise: float
    drift: float
    accidentals: float
    dark_counts: float
    monitor: bool
    equal_wings: bool
    inputs: Indices
    outputs: Indices
    polarization_rad: Floats
    wander: float
    wander_rng: np.random.Generator
    dead_per_rate: float

    def replugged(self, lossy: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return the matrix with the output couplings of one scan."""
        return lossy * np.exp(self.wander_rng.normal(0, self.wander, (len(lossy), 1)) / 2)

    def live(self, rates: Floats) -> Floats:
        """Return the share of the time for which detectors under this much light can click."""
        return 1 / (1 + self.dead_per_rate * rates)

    def count(self, mean: Floats) -> Floats:
        if not self.noise:
            return mean
        if self.excess_noise > 1:
            mean = self.rng.gamma(mean / (self.excess_noise - 1), self.excess_noise - 1)
        return self.rng.poisson(mean).astype(float)

    def brightness(self, points: int) -> Floats:
        """Return a slow wander about 1 whose rms is ``drift``."""
        if not self.drift:
            return np.ones(points)
        cycles, start = self.rng.uniform(0.5, 1.5), self.rng.uniform()
        wave = np.sin(2 * np.pi * (start + cycles * np.arange(points) / points))
        return np.exp(np.sqrt(2) * self.drift * wave)

    def singles_of(self, lossy: NDArray[np.complex128], port: int) -> Singles:
        shares = np.abs(self.replugged(lossy)[:, port]) ** 2
        brightness = self.brightness(self.repetitions)
        mean = np.outer(brightness, shares * self.singles * len(lossy) / self.repetitions)
        dark = np.full(mean.shape, self.dark_counts / self.repetitions)
        counts = self.count(mean * self.live(np.outer(brightness, shares)) + dark)
        counts[:, np.setdiff1d(np.arange(len(lossy)), self.outputs)] = np.nan
        return Singles(port, counts, dark if self.dark_counts else None)

    def scan_of(self, lossy: NDArray[np.complex128], a: int, b: int, zero_fs: float) -> Scan:
        sources = (0, 1) if len(self.spectra) == 2 else (a, b)
        overlap = pair_overlap(self.spectra[sources[0]], self.spectra[sources[1]], self.kind)
        lossy = self.replugged(lossy)
        first, second = self.outputs[np.array(np.triu_indices(len(self.outputs), 1))]
        direct, crossed = lossy[first, a] * lossy[second, b], lossy[second, a] * lossy[first, b]
        wings = np.abs(direct) ** 2 + np.abs(crossed) ** 2
        matching = self.gamma * np.cos(self.polarization_rad[a] - self.polarization_rad[b]) ** 2
        interference = 2 * matching * (direct * crossed.conj()).real
        rate = wings[:, None] + np.outer(interference, overlap(self.delay_fs - zero_fs))
        if self.equal_wings:
            rate /= np.where(wings > 0, wings, 1)[:, None]
        else:
            rate *= len(lossy) ** 2 / 2
        brightness = self.brightness(len(self.delay_fs))
        accidentals = np.full(rate.shape, float(self.accidentals))
        shares = (np.abs(lossy[:, [a, b]]) ** 2).sum(axis=1)
        live = self.live(np.outer(shares, brightness))
        rate *= live[first] * live[second]
        monitored = 1000 * self.pairs * len(lossy) ** 2 * brightness
        if self.dead_per_rate:
            monitored *= np.average(
                live[self.outputs], axis=0, weights=shares[self.outputs] + 1e-30
            )
        return Scan(
            inputs=(a, b),
            sources=sources,
            outputs=np.column_stack([first, second]),
            delay_fs=self.delay_fs,
            counts=self.count(self.pairs * np.maximum(rate, 0) * brightness + accidentals),
            accidentals=accidentals if self.accidentals else None,
            monitor=self.count(monitored) if self.monitor else None,
            together=not self.equal_wings,
        )

    def measure(
        self, lossy: NDArray[np.complex128], pairs: list[tuple[int, int]], zeros_fs: Floats
    ) -> Measurements:
        return Measurements(
            modes=len(lossy),
            singles=tuple(self.singles_of(lossy, port) for port in self.inputs.tolist()),
            scans=tuple(self.scan_of(lossy, a, b, zeros_fs[a, b]) for a, b in pairs),
            spectra=self.spectra,
        )


def simulate_counts(
    unitary: ArrayLike,
    *,
    seed: int | np.random.Generator,
    gamma: float = 0.95,
    singles: float = 1e5,
    pairs: float = 1e3,
    delays: int | ArrayLike = 41,
    spectra: Sequence[Spectrum] | None = None,
    kind: PairKind = "independent",
    input_pairs: Iterable[tuple[int, int]] | None = None,
    repetitions: int = 10,
    noise: bool = True,
    excess_noise: float = 1.0,
    drift: float = 0.0,
    monitor: bool = False,
    accidentals: float = 0.0,
    dark_counts: float = 0.0,
    calibration: bool = True,
    reference_reflectivity: float = 0.5,
    transmission: tuple[float, float] = (0.5, 1.0),
    input_transmission: ArrayLike | None = None,
    output_transmission: ArrayLike | None = None,
    zero_spread: float = 0.3,
    equal_wings: bool = False,
    inputs: Iterable[int] | None = None,
    outputs: Iterable[int] | None = None,
    flaws: Preset | None = None,
    path_loss_db: float | None = None,
    inner_loss: float | None = None,
    polarization_rad: float | None = None,
    coupling_wander: float | None = None,
    dead_time: float | None = None,
    spectral_width_error: float | None = None,
) -> Measurements:
    """Return the counts that characterizing ``unitary`` would give.

    Counts are stated before port losses, for an entry of average size, ``|U_ij|² = 1/m``.

    Parameters
    ----------
    unitary : array_like
        ``U[output, input]``. Any square matrix is taken, so that inner loss can be simulated.
    seed : int or Generator
        One seed gives the same losses and zeros of delay with and without ``noise``.
    gamma : float
        Mode matching: the factor on the interference term.
    singles : float
        Single photons an entry, over all repetitions: each input is sent ``m × singles``.
    pairs : float
        Coincidences a delay in the wings of a curve: ``m² × pairs / 2`` pairs are sent.
    delays : int or array_like
        The number of even delays over ±3 inverse rms bandwidths, or the delays in fs.
    spectra : sequence of Spectrum, optional
        Two for a movable pair, or one for each input. By default two unlike built-in ones.
    kind : {"independent", "anticorrelated"}
    input_pairs : iterable of (int, int), optional
        By default the 2m − 3 published ones. Every pair of outputs is counted.
    repetitions : int
        How many parts the singles are counted in.
    noise : bool
        False gives the expected counts.
    excess_noise : float
        Variance over mean; 1 is Poisson.
    drift : float
        Relative rms wander of the brightness within each scan and among repetitions. At 0.15
        the brightest point of a scan has half as much light again as the dimmest.
    monitor : bool
        Whether scans carry a count of that brightness.
    accidentals, dark_counts : float
        Expected background: a point of each curve, and an entry of the singles. Both are reported.
    calibration : bool
        Whether a reference splitter of ``reference_reflectivity`` is measured too.
    transmission : (float, float)
        The range that port transmissions are drawn from, unless ``input_transmission`` and
        ``output_transmission`` give them.
    zero_spread : float
        Each input pair's zero of delay is within this many inverse rms bandwidths of 0.
    equal_wings : bool
        Give every curve exactly ``pairs`` in its wings, as if each were counted for its own time.
    inputs, outputs : iterable of int, optional
        The ports that are measured; by default all. They keep the device's own numbers.
    flaws : {"none", "ordinary"}, optional
        Each flaw below is off unless it is given. "ordinary" sets the sizes in brackets instead.
    path_loss_db : float, optional
        Loss that differs between paths, in each of 10 layers: the span from one standard deviation
        below the mean to one above [0.1]. `lossy_matrix` gives the true matrix.
    inner_loss : float, optional
        The share of the power that is lost in one random inner mode [0].
    polarization_rad : float, optional
        The rms angle of each input's polarization, the reference splitter's too [0.15]. A pair's
        mode matching is ``gamma`` times the squared cosine of the angle between its two.
    coupling_wander : float, optional
        The relative rms change of each output's transmission from one scan, or one input's
        singles, to the next [0.01].
    dead_time : float, optional
        The share of its counts that the brightest detector loses with one input lit [0.01].
        Other detectors lose by their rates, and a coincidence needs both of its two.
    spectral_width_error : float, optional
        The reported spectra are wider than the true ones by this share [0.03].

    Returns
    -------
    Measurements
        What `lab_driver.characterization.analyze` takes. Each input's singles have the shape
        (repetitions, m), and each scan's counts the shape (pairs of outputs, delays).

    Examples
    --------
    >>> from lab_driver.optics import haar_unitary
    >>> counts = simulate_counts(haar_unitary(4, seed=0), seed=0, flaws="ordinary")
    >>> counts.singles[0].counts.shape
    (10, 4)
    >>> len(counts.scans), counts.scans[0].counts.shape
    (5, (6, 41))
    """
    matrix = square(unitary)
    modes = len(matrix)
    sizes = Flaws.of(
        flaws, path_loss_db=path_loss_db, inner_loss=inner_loss, polarization_rad=polarization_rad,
        coupling_wander=coupling_wander, dead_time=dead_time,
        spectral_width_error=spectral_width_error,
    )  # fmt: skip
    lit, counted = _ports(inputs, modes, "inputs"), _ports(outputs, modes, "outputs")
    sources = builtin_spectra(2) if spectra is None else tuple(spectra)
    if len(sources) not in (2, modes):
        raise InputError(f"give 2 spectra or one for each of {modes} inputs, not {len(sources)}")
    if not (0 <= gamma <= 1 and 0 <= reference_reflectivity <= 1):
        raise InputError("gamma and reference_reflectivity must be from 0 to 1")
    if not min(singles, pairs, accidentals, dark_counts, drift) >= 0:
        raise InputError("counts and drift must not be negative")
    if excess_noise < 1 or repetitions < 1:
        raise InputError("excess_noise and repetitions must be at least 1")
    published = [(int(lit[a]), int(lit[b])) for a, b in published_input_pairs(len(lit))]
    wanted = published if input_pairs is None else list(input_pairs)
    for a, b in wanted:
        if a == b or not (0 <= a < modes and 0 <= b < modes):
            raise InputError(f"input pair {(a, b)} must be two different ports, 0 to {modes - 1}")
        if a not in lit or b not in lit:
            raise InputError(f"input pair {(a, b)} is not among the inputs {lit.tolist()}")

    unit_fs = coherence_time_fs(*sources[:2])
    if isinstance(delays, int | np.integer):
        delays = np.linspace(-1, 1, delays) * _HALF_SCAN_IN_COHERENCE_TIMES * unit_fs
    rng = np.random.default_rng(seed)
    drawn = rng.uniform(*transmission, size=(2, modes))
    reference_losses = np.sqrt(rng.uniform(*transmission, size=(2, 2)))
    zeros_fs = rng.uniform(-1, 1, size=(modes, modes)) * zero_spread * unit_fs
    into = drawn[0] if input_transmission is None else np.asarray(input_transmission, float)
    out_of = drawn[1] if output_transmission is None else np.asarray(output_transmission, float)
    if isinstance(seed, np.random.Generator):
        seed = int(rng.spawn(1)[0].integers(2**62)) if sizes != Flaws() else 0
    lossy = np.sqrt(np.outer(out_of, into)) * sizes.lossy(matrix, seed)
    angles = flaw_stream(seed, "polarization").normal(0, sizes.polarization_rad, modes + 2)
    brightest = np.abs(lossy[np.ix_(counted, lit)]).max() ** 2 or 1.0
    setup = _Setup(
        rng, gamma, singles, pairs, np.asarray(delays, dtype=float), sources, kind, repetitions,
        noise, excess_noise, drift, accidentals, dark_counts, monitor, equal_wings, lit, counted,
        angles[:modes], sizes.coupling_wander, flaw_stream(seed, "coupling"),
        sizes.dead_time / (1 - sizes.dead_time) / brightest,
    )  # fmt: skip
    reported = tuple(sizes.reported(source) for source in sources)
    measured = replace(setup.measure(lossy, wanted, zeros_fs), spectra=reported)
    if not calibration:
        return measured
    r, t = np.sqrt([reference_reflectivity, 1 - reference_reflectivity])
    splitter = np.outer(*reference_losses) * np.array([[r, 1j * t], [1j * t, r]])
    # No scan uses the diagonal, so it is free to hold the splitter's own zero.
    reference_zero = np.full((2, 2), zeros_fs[0, 0])
    both = np.arange(2)
    setup = replace(
        setup, spectra=sources[:2], inputs=both, outputs=both, polarization_rad=angles[modes:]
    )
    reference = setup.measure(splitter, [(0, 1)], reference_zero)
    return replace(measured, calibration=replace(reference, spectra=reported[:2]))


def _ports(given: Iterable[int] | None, modes: int, name: str) -> Indices:
    ports = list(range(modes) if given is None else given)
    if len(set(ports)) != len(ports) or len(ports) < 2 or not set(ports) <= set(range(modes)):
        raise InputError(f"{name} must be two or more different ports, 0 to {modes - 1}: {ports}")
    return np.sort(np.array(ports, dtype=np.int64))
