"""A Mach-Zehnder mesh with warm neighbours, for trying `lab_driver.chips.learn` without a bench."""

from collections.abc import Mapping

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.chips import ChipLayout
from lab_driver.decomposition import Layout
from lab_driver.errors import InputError
from lab_driver.simulators._programmable import crosstalk_shares


class SimulatedChip:
    """A mesh with hidden flaws. Its `measure` is the function that `learn` takes.

    Parameters
    ----------
    scheme : {"clements", "reck"}
    modes : int
    seed : int
    slope_rad_per_mw, slope_error : float
        Each heater's slope is within this share of the nominal one. Offsets are anywhere in 2π.
    crosstalk : float
        The share of a heater's phase that its nearest neighbours get.
    nonlinearity : float
        The share by which a heater's phase exceeds the linear law at 100 mW.
    reflectivity, reflectivity_error : float
        The splitters' mean and spread.
    loss_db, uneven_loss_db : float
        The mean and the spread of the loss at each output of each splitter. The spread is about
        the level of a plain waveguide, whose loss is the same for all light.
    least_coupling : float
        Each port passes between this and 1.
    noise, wander : float
        The relative noise of each power, and that of the source.
    photons : float, optional
        If given, readings are Poisson counts, of this many photons sent in.

    Attributes
    ----------
    heaters : list of str
    offsets : ndarray
    slopes : ndarray, shape (heaters, heaters)
        Radians per mW. Change it, or ``offsets``, to break the chip or let it drift.
    reflectivities : ndarray, shape (cells, 2)

    Examples
    --------
    >>> lab = SimulatedChip("clements", 3)
    >>> lab.measure({"c1_theta": 20.0}, 0).shape
    (3,)
    """

    def __init__(
        self,
        scheme: str = "clements",
        modes: int = 6,
        *,
        seed: int = 0,
        slope_rad_per_mw: float = 0.08,
        slope_error: float = 0.1,
        crosstalk: float = 0.04,
        nonlinearity: float = 0.0,
        reflectivity: float = 0.52,
        reflectivity_error: float = 0.015,
        loss_db: float = 0.0,
        uneven_loss_db: float = 0.03,
        least_coupling: float = 0.6,
        noise: float = 0.005,
        wander: float = 0.02,
        photons: float | None = None,
    ) -> None:
        if scheme not in ("clements", "reck"):
            raise InputError(f"a simulated chip is a clements or a reck mesh, not {scheme!r}")
        layout, rng = Layout(scheme, modes), np.random.default_rng([seed, 4])
        self.modes, self._paths = modes, layout.cells[:, 1].tolist()
        cells = range(1, len(self._paths) + 1)
        self.heaters = [f"c{cell}_{phase}" for cell in cells for phase in ("phi", "theta")]
        count = len(self.heaters)
        self.offsets = rng.uniform(0, 2 * np.pi, count)
        own = slope_rad_per_mw * (1 + slope_error * rng.uniform(-1, 1, count))
        self.slopes = crosstalk_shares(ChipLayout.of(layout), self.heaters, crosstalk, seed) * own
        self.reflectivities = rng.normal(reflectivity, reflectivity_error, (len(cells), 2)).clip(
            0, 1
        )
        self._passes = 10 ** (-rng.normal(loss_db, uneven_loss_db, (len(cells), 2, 2, 1)) / 20)
        self._couplings = rng.uniform(least_coupling, 1, (2, modes))
        self._nonlinearity, self._noise, self._wander = nonlinearity, noise, wander
        self._photons, self._rng = photons, rng

    def phases(self, power_mw: Mapping[str, float]) -> Floats:
        """Return the true phase of each heater's waveguide."""
        power = np.array([power_mw.get(name, 0.0) for name in self.heaters])
        return self.offsets + self.slopes @ (power * (1 + self._nonlinearity * power / 100))

    def matrix_at(self, phases: Floats) -> Matrix:
        """Return the true matrix, without the ports' couplings, for each row of phases."""
        stays, crosses = np.sqrt(self.reflectivities), 1j * np.sqrt(1 - self.reflectivities)
        halves = self._passes * np.array([[stays, crosses], [crosses, stays]]).transpose(2, 3, 0, 1)
        stack = phases.shape[:-1]
        halves = np.tile(halves, (*stack, 1, 1, 1, 1))
        halves[..., 0] *= np.exp(1j * phases).reshape(*stack, -1, 2, 1)
        cells = np.moveaxis(halves[..., 1, :, :] @ halves[..., 0, :, :], -3, 0)
        matrix = np.tile(np.eye(self.modes, dtype=complex), (*stack, 1, 1))
        for path, cell in zip(self._paths, cells, strict=True):
            matrix[..., path : path + 2, :] = cell @ matrix[..., path : path + 2, :]
        return matrix

    def matrix(self, power_mw: Mapping[str, float]) -> Matrix:
        """Return the true matrix at some powers, without the ports' couplings."""
        return self.matrix_at(self.phases(power_mw))

    def measure(self, power_mw: Mapping[str, float], input: int) -> Floats:
        """Return the noisy powers, or counts, at all outputs with one input lit."""
        light = np.abs(self.matrix(power_mw)[:, input]) ** 2 * self._couplings[1]
        light *= self._couplings[0, input] * self._rng.normal(1, self._wander)
        if self._photons:
            return self._rng.poisson(self._photons * light).astype(float)
        return light * self._rng.normal(1, self._noise, self.modes)
