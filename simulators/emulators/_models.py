"""The emulator for each driver's name."""

from collections.abc import Mapping, Sequence
from typing import Any

from lab_driver.devices.drivers._internal import suggest
from lab_driver.errors import InputError
from lab_driver.simulators import (
    OpticalTable,
    SimulatedAxis,
    SimulatedHeaters,
    SimulatedSpectrometer,
    SimulatedStage,
    SimulatedTagger,
)
from lab_driver.simulators._internal import SimulatedPath, SimulatedPowerMeter
from lab_driver.simulators.emulators import (
    _newport,
    _power_meters,
    _spectrometers,
    _switches,
    _taggers,
    _thorlabs,
)
from lab_driver.simulators.emulators._emulator import Emulator

APT = ("kdc101", "tdc001", "kbd101", "kst101", "lts", "k10cr1", "k10cr2")
# The controllers that hold several axes: the key that tells them apart, and its default.
BUSES: dict[str, tuple[Any, str, int]] = {
    "smc100": (_newport.Smc100Emulator, "address", 1),
    "conex-cc": (_newport.Smc100Emulator, "address", 1),
    "esp300": (_newport.Esp300Emulator, "axis", 1),
    "esp301": (_newport.Esp300Emulator, "axis", 1),
    "ell14": (_thorlabs.ElliptecEmulator, "address", 0),
}
_OTHERS: dict[str, Any] = {
    "aq6370": _spectrometers.Aq6370Emulator,
    "ocean": _spectrometers.HdxEmulator,
    "pm100": _power_meters.Pm100Emulator,
    "n77xx": _power_meters.N77xxEmulator,
    "sc10": _switches.Sc10Emulator,
}
MODELS = (*APT, *BUSES, *_OTHERS, "tdc1", "q8iv", "dicon")
_MODULES_IN_A_CHAIN, _SWITCH_OUTPUTS = 16, 72


def behind_wire(
    model: str, members: Sequence[tuple[Any, Mapping[str, Any]]], speedup: float
) -> Emulator:
    """Return one emulator for the simulated drivers on a port, each with its driver's keys."""
    simulated, keys = members[0]
    if model in BUSES:
        make, key, default = BUSES[model]
        places = [given.get(key, default) for _, given in members]
        numbers = [int(place, 16) if isinstance(place, str) else place for place in places]
        return make(dict(zip(numbers, (axis for axis, _ in members), strict=True)), speedup)
    if model in APT:
        stage = keys.get("stage") or "PRM1" * (keys.get("unit") == "deg")
        serial = int(keys.get("serial", 27000001))
        return _thorlabs.AptEmulator(
            simulated, speedup, model, stage, serial, keys.get("counts_per_unit")
        )
    if model == "q8iv":
        modules = keys.get("modules", _MODULES_IN_A_CHAIN)
        return _switches.QontrolEmulator(simulated, modules, keys.get("identity", "Q8iv-0001"))
    if model == "tdc1":
        return _taggers.Tdc1Emulator(simulated, speedup)
    if model == "dicon":
        return _switches.DiconEmulator(simulated, _SWITCH_OUTPUTS)
    return _OTHERS[model](simulated)


def make_emulator(model: str, *, speedup: float = 1.0, seed: int = 0, **keys: Any) -> Emulator:
    """Return one instrument on a virtual table of its own. `Server` puts it on a wire.

    Parameters
    ----------
    model : str
        A driver's name, such as "kdc101".
    speedup : float
        How much faster than a real one it moves.
    seed : int
    **keys
        Those of the driver that describe the instrument, such as ``stage`` or ``address``.

    Examples
    --------
    >>> with Server(make_emulator("ell14"), "tcp") as server:
    ...     print(server.resource.startswith("TCPIP"))
    True
    """
    if model not in MODELS:
        raise InputError(f"there is no wire emulator of {model!r}; {suggest(model, MODELS)}")
    table = OpticalTable(4, seed=seed, pair_rate_hz=2e4)
    table.route(["spec"] if model in ("aq6370", "ocean") else ["1", "2"])
    simulated: Any
    if model in ("ell14", "k10cr1", "k10cr2") or keys.get("stage") == "PRM1Z8":
        simulated = SimulatedAxis(table, speed=200.0 if model == "ell14" else 10.0)
    elif model in (*APT, *BUSES):
        simulated = SimulatedStage(table)
    elif model == "tdc1":
        simulated = SimulatedTagger(table, heralded=False)
    elif model in ("pm100", "n77xx"):
        simulated = SimulatedPowerMeter(table, range(1 if model == "pm100" else table.modes))
    elif model == "q8iv":
        simulated, keys = SimulatedHeaters(table), {"modules": 1} | keys
    elif model in ("sc10", "dicon"):
        simulated = SimulatedPath(table, 0, {"1": 1, "3": 2, "4": 3})
    else:
        simulated = SimulatedSpectrometer(table)
    return behind_wire(model, [(simulated, keys)], speedup)
