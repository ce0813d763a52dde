"""The virtual table of a bench, and the simulated driver of each of its instruments."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from lab_driver._route import to_ports
from lab_driver.bench._assembly.config import METER_SWITCH, BenchConfig, Entry
from lab_driver.bench._assembly.programming_settings import ProgrammingSettings
from lab_driver.bench._assembly.protocols import ProtocolLike, find_protocol
from lab_driver.errors import InputError
from lab_driver.simulators import (
    OpticalTable,
    SimulatedAxis,
    SimulatedCounter,
    SimulatedHeaters,
    SimulatedPatternCounter,
    SimulatedSpectrometer,
    SimulatedStage,
    SimulatedTagger,
)
from lab_driver.simulators._internal import (
    ProgrammableInterferometer,
    SimulatedMeterSwitch,
    SimulatedPath,
    SimulatedPowerMeter,
)

USUAL_PERIOD_PS = 12_500.0


class SimulatedInstruments:
    """Simulated drivers that all act on one table, whichever drivers the bench file names.

    Attributes
    ----------
    table : OpticalTable
    """

    def __init__(self, config: BenchConfig, protocol: ProtocolLike) -> None:
        self.config, self.protocol = config, find_protocol(protocol)
        settings = config.simulation.model_dump(exclude_unset=True)
        settings["spectra"] = config.simulation.spectra or config.sources.spectra
        try:
            sources = config.source_count(protocol)
            self.table = OpticalTable(config.modes, sources, wiring=config.wiring, **settings)
        except InputError as error:
            raise InputError(f"{config.origin}: {error}") from None
        if config.router.driver == "fixed":
            self.table.route(to_ports(*config.wiring.inputs[: self.table.sources]))
        self._made: dict[str, Any] = {}
        if config.programming:
            self.table.interferometer = self._programmable(config.programming)

    def _programmable(self, programming: ProgrammingSettings) -> ProgrammableInterferometer:
        config = self.config
        entries = {entry.name: entry for entry in config.instruments()}
        actuators: dict[str, Callable] = {}
        for plate, name in programming.rotator_names(config.modes, config.rotators).items():
            mount, zero_deg = self.driver(entries[name]), config.rotators[name].zero_deg
            actuators[plate] = lambda m=mount, zero=zero_deg: m.read_position() - zero
        for name, phase in programming.phases.items():
            bank, law = self.driver(entries[phase.heaters]), programming.law(name)
            bank.resistances_ohm[phase.channel] = law["resistance_ohm"]
            actuators[name] = lambda b=bank, c=phase.channel, law=law: (
                law["offset_rad"],
                law["slope_rad_per_mw"] * b.warmth_mw(c),
            )
        layout = programming.parts(config.modes)
        return ProgrammableInterferometer(layout, self.table.settings, actuators)

    def driver(self, entry: Entry) -> Any:
        """Return the driver, of the entry's kind, that stands in for an instrument."""
        if entry.name not in self._made:
            self._made[entry.name] = self._make(entry)
        return self._made[entry.name]

    def _make(self, entry: Entry) -> Any:
        table, settings = self.table, entry.settings
        if entry.kind == "stage":
            return SimulatedStage(
                table, entry.index_of_source, passes=settings.passes, zero_mm=settings.zero_mm
            )
        if entry.kind == "rotator":
            return SimulatedAxis(table, partial(self._turn_plate, entry))
        if entry.kind == "spectrometer":
            return SimulatedSpectrometer(table)
        if entry.name == METER_SWITCH:
            (meter,) = (each for each in self.config.instruments() if each.kind == "power meter")
            return SimulatedMeterSwitch(self.driver(meter), self.config.meter_positions)
        if entry.kind in ("switch", "shutter"):
            return self._paths[entry.index_of_source]
        if entry.kind in ("counter", "tagger"):
            channels, heralded = self.config.channels(self.protocol), self.protocol.sorting.heralded
            period_ps = self.config.sources.pulse_period_ps or USUAL_PERIOD_PS
            if entry.kind == "tagger" or table.settings.tags:
                return SimulatedTagger(table, channels, heralded=heralded, period_ps=period_ps)
            if heralded:
                return SimulatedPatternCounter(table, channels, settings.window_ps, period_ps)
            return SimulatedCounter(table, channels, settings.window_ps)
        if entry.kind == "power meter":
            return self._power_meter(entry)
        return SimulatedHeaters(table)

    def _power_meter(self, entry: Entry) -> SimulatedPowerMeter:
        """The meters' channels follow the detectors. A lone simulated one has all, or a switch."""
        meters, detectors = self.config.power_meters, self.config.wiring.detectors
        has_all = len(meters) == 1 and meters[0].simulated and not self.config.meter_switch
        alone = list(range(1, detectors + 1)) if has_all else [1]
        channels = [meter.driver_settings.get("channels", alone) for meter in meters]
        place = int(entry.place[1])
        first = sum(map(len, channels[:place]))
        outputs = [min(first + k, detectors - 1) for k in range(len(channels[place]))]
        return SimulatedPowerMeter(self.table, outputs, channels[place])

    def _turn_plate(self, rotator: Entry, mount_deg: float) -> None:
        if (plates := self.table.plates) and rotator.name in plates.angles_deg:
            plates.angles_deg[rotator.name] = mount_deg - rotator.settings.zero_deg

    @cached_property
    def _paths(self) -> list[SimulatedPath]:
        return [
            SimulatedPath(
                self.table, source, path.outputs, 0 if path.switch else min(path.outputs.values())
            )
            for source, path in enumerate(self.config.router.sources)
        ]
