"""An interferometer whose matrix follows its actuators, with hidden errors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.chips import ChipLayout
from lab_driver.optics import haar_unitary
from lab_driver.simulators._table import SimulationSettings

_RETARDANCE = {"qwp": np.pi / 2, "hwp": np.pi}
_FIXED_PLATE_DEG = 45.0


def crosstalk_shares(layout: ChipLayout, names: Sequence[str], nearest: float, seed: int) -> Floats:
    """Return the share of each heater's phase (columns) that each phase (rows) gets.

    It is about ``nearest`` one splitter or one waveguide away, and falls by e for each more.
    """
    where, passed = {}, np.zeros(layout.modes)
    for name, kind, modes, _ in layout.parts:
        where[name] = (passed[modes[0]], modes[0] / len(modes))
        if kind in ("splitter", "mixer"):
            passed[list(modes)] = passed[list(modes)].max() + 1
    along, across = np.array([where[name] for name in names]).reshape(-1, 2).T
    distance = np.hypot(along[:, None] - along, across[:, None] - across).clip(1)
    uneven = np.random.default_rng([seed, 5]).uniform(0.75, 1.25, distance.shape)
    return np.where(np.eye(len(names)), 1.0, nearest * np.exp(1 - distance) * uneven)


class ProgrammableInterferometer:
    """Call it for the matrix of the moment. Its errors are normal, with the settings' spreads.

    Parameters
    ----------
    layout : ChipLayout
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
        self, layout: ChipLayout, settings: SimulationSettings, actuators: Mapping[str, Callable]
    ) -> None:
        self._layout, self._actuators = layout, actuators
        plate = (settings.plate_zero_error_deg, settings.retardance_error)
        spreads = {"qwp": plate, "hwp": plate, "splitter": (settings.reflectivity_error, 0.0)}
        spreads["phase"] = (settings.static_phase_error_rad, settings.heater_slope_error)
        rng = np.random.default_rng([settings.seed, 2])
        self.errors = {p.name: rng.normal(0, spreads.get(p.kind, (0, 0))) for p in layout.parts}
        self._mixers = {
            p.name: haar_unitary(len(p.modes), rng) for p in layout.parts if p.kind == "mixer"
        }
        self._phases = [part.name for part in layout.parts if part.kind == "phase"]
        self._shares = crosstalk_shares(
            layout, self._phases, settings.heater_crosstalk, settings.seed
        )
        self._nonlinearity = settings.heater_nonlinearity
        self._last: tuple[object, Matrix] = (None, np.zeros(0, dtype=complex))

    def __call__(self) -> Matrix:
        """Return ``U[output, input]``."""
        state = {name: read() for name, read in self._actuators.items()}
        if state != self._last[0]:
            self._last = (state, self._multiply(state))
        return self._last[1]

    def _multiply(self, state: Mapping) -> Matrix:
        rows = [(*state.get(name, (0.0, 0.0)), *self.errors[name]) for name in self._phases]
        offset, heating, static, relative = np.reshape(rows, (-1, 4)).T
        heating = heating * (1 + relative) * (1 + self._nonlinearity * heating / (2 * np.pi))
        turns = iter(np.exp(1j * (offset + static + self._shares @ heating)).tolist())
        light = list(np.eye(self._layout.modes, dtype=complex))
        for name, kind, modes, reflectivity in self._layout.parts:
            error, own = self.errors[name].tolist()
            if kind == "phase":
                turn = next(turns)
                for mode in modes:
                    light[mode] = turn * light[mode]
            elif kind in ("splitter", "crossing"):
                share = min(max(reflectivity + error, 0), 1) * (kind == "splitter")
                stays, crosses, half = share**0.5, 1j * (1 - share) ** 0.5, len(modes) // 2
                for a, b in zip(modes[:half], modes[half:], strict=True):
                    upper, lower = light[a], light[b]
                    light[a], light[b] = (
                        stays * upper + crosses * lower,
                        crosses * upper + stays * lower,
                    )
            else:
                block = self._mixers.get(name)
                if block is None:
                    axis = np.radians(state.get(name, _FIXED_PLATE_DEG) - error)
                    spin = np.array([[np.cos(axis), -np.sin(axis)], [np.sin(axis), np.cos(axis)]])
                    delays = np.exp(0.5j * _RETARDANCE[kind] * (1 + own) * np.array([1, -1]))
                    block = (spin * delays) @ spin.T
                for mode, row in zip(modes, block @ [light[k] for k in modes], strict=True):
                    light[mode] = row
        return np.array(light)
