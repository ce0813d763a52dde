"""An interferometer whose matrix follows its actuators, with hidden errors."""

from collections.abc import Callable, Mapping

import numpy as np

from lab_driver._types import Matrix
from lab_driver.decomposition import Layout
from lab_driver.simulators._table import SimulationSettings

_RETARDANCE = {"qwp": np.pi / 2, "hwp": np.pi}
_FIXED_PLATE_DEG = 45.0


class ProgrammableInterferometer:
    """Call it for the matrix of the moment. Its errors are normal, with the settings' spreads.

    Parameters
    ----------
    layout : Layout
    settings : SimulationSettings
    actuators : mapping
        For each element, a function that gives a plate's nominal angle in degrees, or a heater's
        nominal offset and heating in radians. Other plates are at 45°, and other phases 0.

    Attributes
    ----------
    errors : dict
        Two for each element: a plate's zero and relative retardance, a phase's static part and
        relative slope, or a splitter's reflectivity and 0.
    """

    def __init__(
        self, layout: Layout, settings: SimulationSettings, actuators: Mapping[str, Callable]
    ) -> None:
        self._layout, self._actuators = layout, actuators
        plate = (settings.plate_zero_error_deg, settings.retardance_error)
        spreads = {"qwp": plate, "hwp": plate, "splitter": (settings.reflectivity_error, 0.0)}
        spreads["phase"] = (settings.static_phase_error_rad, settings.heater_slope_error)
        rng = np.random.default_rng([settings.seed, 2])
        self.errors = {part.name: rng.normal(0, spreads[part.kind]) for part in layout.parts}
        self._last: tuple[object, Matrix] = (None, np.zeros(0, dtype=complex))

    def __call__(self) -> Matrix:
        """Return ``U[output, input]``."""
        state = {name: read() for name, read in self._actuators.items()}
        if state != self._last[0]:
            self._last = (state, self._multiply(state))
        return self._last[1]

    def _multiply(self, state: Mapping) -> Matrix:
        modes = self._layout.modes
        light = np.eye(modes, dtype=complex).reshape(self._layout.paths, -1, modes)
        for name, kind, path, _ in self._layout.parts:
            error, relative = self.errors[name]
            if kind == "splitter":
                share = np.clip(0.5 + error, 0, 1)
                pair = light[path : path + 2]
                pair[:] = np.sqrt(share) * pair + 1j * np.sqrt(1 - share) * pair[::-1]
            elif kind == "phase":
                offset, heating = state.get(name, (0.0, 0.0))
                light[path] *= np.exp(1j * (offset + error + heating * (1 + relative)))
            else:
                axis = np.radians(state.get(name, _FIXED_PLATE_DEG) - error)
                turn = np.array([[np.cos(axis), -np.sin(axis)], [np.sin(axis), np.cos(axis)]])
                delays = np.exp(0.5j * _RETARDANCE[kind] * (1 + relative) * np.array([1, -1]))
                light[path] = (turn * delays) @ turn.T @ light[path]
        return light.reshape(modes, modes)
