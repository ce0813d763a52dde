"""A whole bench of real drivers, with an emulator behind each wire."""

import uuid
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import tomli_w

from lab_driver._route import REFERENCE, SPECTROMETER, to_ports
from lab_driver.bench._assembly.config import BENCH_VERSION, Entry
from lab_driver.bench._assembly.file import BenchLike, load_bench
from lab_driver.bench._assembly.polarization_settings import polarization_sections
from lab_driver.bench._assembly.protocols import ProtocolLike, find_protocol
from lab_driver.bench._assembly.simulated import SimulatedInstruments
from lab_driver.bench._testing.simulated import with_sections
from lab_driver.devices.drivers._internal import LIBRARIES, STAND_INS, driver_keys
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, write_new_text
from lab_driver.simulators.emulators import Server
from lab_driver.simulators.emulators._internal import (
    BUSES,
    MODELS,
    PICOQUANT,
    Faults,
    PicoQuantFake,
    SwabianFake,
    Transport,
    behind_wire,
)

_SPEEDUP = 10_000.0
_BRISK = {"poll_s": 0.001, "command_gap_s": 0.0, "settle_s": 0.0, "speedup": _SPEEDUP}


def wired_bench(
    modes: int, protocol: ProtocolLike = "two-photon", *, internal: int = 1, **sections: Any
) -> dict[str, Any]:
    """Return the content of a bench file with real drivers, for `EmulatedBench`.

    Its sources are dim enough for their tags to cross a wire quickly. Each keyword is a section of
    the file, whose keys are added to that section's. ``internal`` is as for `simulated_bench`.

    Examples
    --------
    >>> wired_bench(2)["stages"][0]["driver"]
    'kdc101'
    """
    ports = (f"COM{number}" for number in range(1, 200))

    def wired(driver: str, **keys: Any) -> dict[str, Any]:
        return {"driver": driver, "resource": next(ports), **keys}

    heralded, paths = find_protocol(protocol).sorting.heralded, modes // max(internal, 1)
    places = [*to_ports(*range(paths)), *REFERENCE, SPECTROMETER]
    outputs = {place: number for number, place in enumerate(places, 1)}
    few_channels = modes + paths * heralded <= 4
    content = {
        "modes": modes,
        "stages": [wired("kdc101", stage="Z825"), wired("smc100")],
        "counter": wired("tdc1", window_ps=3000)
        if few_channels
        else {"driver": "swabian", "serial": "0"},
        "spectrometer": wired("aq6370"),
        "router": {
            "driver": "switches",
            "sources": [
                {"outputs": outputs, "switch": wired("dicon"), "shutter": wired("sc10")}
                for _ in range(paths if heralded else 2)
            ],
        },
        "simulation": {"pair_rate_hz": 2e4, "collection": 0.9, "pair_probability": 0.03},
        "scattershot": {"dwell_s": 0.01, "align_s": 0.005, "sweeps": 2},
    }
    content |= polarization_sections(modes, internal, lambda: wired("k10cr1"))
    return with_sections(content, sections)


class EmulatedBench:
    """Serves an emulator for each instrument of a bench, all on one virtual table.

    The bench's own addresses are never opened. Close it, or use it in a ``with`` block.

    Parameters
    ----------
    bench : path, mapping or BenchConfig
    protocol : {"two-photon", "scattershot"} or Protocol
    transport : {"pty", "tcp"}, optional
        By default a pty, where there is one. An Ocean spectrometer is always on TCP.

    Attributes
    ----------
    content : dict
        The same bench with the emulators' addresses: give it to `characterize` or `Bench`.
    emulators : dict
        By instrument, such as ``"stage1"``. Each has ``inject(fault, after=0, times=1)``.
    table : OpticalTable
        The hidden truth.

    Examples
    --------
    >>> with EmulatedBench(wired_bench(2)) as emulated:
    ...     print(emulated.table.matrix.shape, "stage1" in emulated.emulators)
    (2, 2) True
    """

    def __init__(
        self,
        bench: BenchLike,
        *,
        protocol: ProtocolLike = "two-photon",
        transport: Transport | None = None,
    ) -> None:
        self._config = config = load_bench(bench)
        by_port: dict[str, list[Entry]] = defaultdict(list)
        for entry in config.instruments():
            driver = entry.settings.driver
            if driver not in (*MODELS, *PICOQUANT, "swabian"):
                raise InputError(f"{config.origin}: {entry.name}: {driver!r} has no emulator")
            shared = entry.settings.driver_settings["resource"] if driver in BUSES else entry.name
            by_port[shared].append(entry)
        if config.router.driver not in ("switches", "fixed"):
            raise InputError(
                f'{config.origin}: only a router of "switches", or a "fixed" one, can be emulated'
            )
        if len(config.wiring.placements) > 1:
            raise InputError(f"{config.origin}: detectors that are moved by hand have no emulator")
        self._simulation = SimulatedInstruments(config, protocol)
        self.table = self._simulation.table
        self.content = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        self.content |= {"version": BENCH_VERSION, "name": f"{config.name} (emulated)"}
        self.emulators: dict[str, Faults] = {}
        self._cleanup = ExitStack()
        try:
            for entries in by_port.values():
                self._serve(entries, transport)
        except BaseException:
            self.close()
            raise

    def _serve(self, entries: list[Entry], transport: Transport | None) -> None:
        model = entries[0].settings.driver
        members = [(self._simulation.driver(e), e.settings.driver_settings) for e in entries]
        emulator: Faults
        if model == "swabian":
            address = {"serial": f"emulated-{uuid.uuid4().hex[:8]}"}
            emulator = STAND_INS[address["serial"]] = SwabianFake(members[0][0])
            self._cleanup.callback(STAND_INS.pop, address["serial"])
        elif model in PICOQUANT:
            address = {"serial": uuid.uuid4().hex[:7]}
            emulator = PicoQuantFake(members[0][0], model, address["serial"])
            LIBRARIES[address["serial"]] = emulator
            self._cleanup.callback(LIBRARIES.pop, address["serial"])
        else:
            emulator = wired = behind_wire(model, members, _SPEEDUP)
            server = Server(wired, "tcp" if model == "ocean" else transport)
            address = {"resource": self._cleanup.enter_context(server).resource}
        for entry in entries:
            keys: Any = self.content
            for step in entry.place:
                keys = keys[step]
            for key in ("visa_library", *["serial"] * (model == "ocean")):
                keys.pop(key, None)
            known = driver_keys(entry.kind, model)
            keys |= {key: value for key, value in _BRISK.items() if key in known} | address
            self.emulators[entry.name] = emulator

    def write(self, path: PathLike) -> Path:
        """Write `content` as a bench file, for another process."""
        if any(isinstance(each, SwabianFake | PicoQuantFake) for each in self.emulators.values()):
            raise InputError(
                f"{self._config.origin}: a Swabian or PicoQuant tagger has no wire, and is "
                "emulated only within one process: use lab_driver.bench.EmulatedBench"
            )
        return write_new_text(path, tomli_w.dumps(self.content))

    def close(self) -> None:
        """Stop serving."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
