"""The waveplates and polarizers around a device, with hidden errors."""

import numpy as np

from lab_driver._types import Matrix
from lab_driver.runs import PortOptics, Wiring

_RETARDANCE_RAD = {"qwp": np.pi / 2, "hwp": np.pi}
_H = np.array([1, 0])


class Waveplates:
    """Turns each source's horizontal light into an input state, and each output into rays.

    A ray is one polarization on its way to one detector. A detector adds the powers of its rays:
    the one that its analyser passes, and the one that leaks through.

    Parameters
    ----------
    wiring : Wiring
    zero_error_deg, retardance_error : float
        The spreads of the plates' errors, which are normal. The second is relative.
    leak : float
        The share of the wrong polarization that a polarizer or a polarizing splitter passes.
    seed : int
    scrambled : bool
        Whether each input's fibre brings a random polarization to its plates, in place of H.

    Attributes
    ----------
    angles_deg : dict
        Where each rotator believes its plate to be.
    errors : dict
        Each plate's zero in degrees, and its relative retardance. The fast axis is at the believed
        angle less that zero.
    rays_per_detector : int
    """

    def __init__(
        self,
        wiring: Wiring,
        zero_error_deg: float,
        retardance_error: float,
        leak: float,
        seed: int,
        scrambled: bool = False,
    ) -> None:
        none = (PortOptics(),) * wiring.ports
        self._preparers, self._analysers = wiring.preparers or none, wiring.analysers or none
        self._leak, rng = leak, np.random.default_rng([seed, 4])
        self.angles_deg = dict.fromkeys(wiring.rotators, 0.0)
        spreads = (zero_error_deg, retardance_error)
        self.errors = {name: rng.normal(0, spreads) for name in wiring.rotators}
        states = (
            rng.normal(size=(wiring.ports, 2, 2)) @ [1, 1j] if scrambled else [_H] * wiring.ports
        )
        self._arriving = states / np.linalg.norm(states, axis=1, keepdims=True) + 0j
        analysed = all(port.analyser for port in self._analysers)
        self.rays_per_detector = 1 if analysed and not leak else 2

    def _passed(self, port: PortOptics, light: Matrix) -> Matrix:
        for name, kind in zip(port.rotators, port.kinds, strict=True):
            zero_deg, relative = self.errors[name]
            twice = 2 * np.radians(self.angles_deg[name] - zero_deg)
            half = _RETARDANCE_RAD[kind] * (1 + relative) / 2
            # A plate turns the Poincaré sphere by its retardance, about the axis of this mirror.
            mirror = np.array([[np.cos(twice), np.sin(twice)], [np.sin(twice), -np.cos(twice)]])
            light = np.cos(half) * light + 1j * np.sin(half) * mirror @ light
        return light

    def prepared(self, port: int) -> Matrix:
        """Return the H and V amplitudes of the light that enters an input."""
        return self._passed(self._preparers[port], self._arriving[port])

    def rays(self, leaving: Matrix, placement: tuple[int, ...]) -> Matrix:
        """Return every detector's first ray, then any second ones, from each output's H and V."""
        rays = np.zeros((2, len(placement)), dtype=complex)
        for detector, output in enumerate(placement):
            port = self._analysers[output]
            light = self._passed(port, leaving[output])
            is_second = output in placement[:detector]
            shares = (1 - self._leak, self._leak) if port.analyser else (1, 1)
            rays[:, detector] = np.sqrt(shares) * (light[::-1] if is_second else light)
        return rays[: self.rays_per_detector].ravel()
