"""What a bench file may say."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, PrivateAttr, model_validator

from lab_driver._route import OFF, parse_route
from lab_driver._settings import (
    Channel,
    File,
    Instrument,
    NonNegative,
    Number,
    Positive,
    Seconds,
    Section,
    Whole,
)
from lab_driver.bench._assembly.polarization_settings import PolarizationSettings
from lab_driver.bench._assembly.programming_settings import ProgrammingSettings
from lab_driver.bench._assembly.protocols import ProtocolLike, find_protocol
from lab_driver.bench._assembly.scattershot_settings import ScattershotSettings
from lab_driver.bench._assembly.wiring import build_wiring
from lab_driver.devices.drivers._internal import check_ports, driver_kinds
from lab_driver.runs import Wiring
from lab_driver.runs._internal import DETECTORS
from lab_driver.simulators._internal import SimulationSettings

BENCH_VERSION = 1
MAX_MODES = 64
METER_SWITCH = "meter_switch"

Count = Annotated[Whole, Field(ge=1)]


class SourcesSettings(Section):
    """The photon sources."""

    spectra: tuple[File, ...] = ()
    pulse_period_ps: Annotated[NonNegative, Field(le=1e9)] = 0.0

    @model_validator(mode="after")
    def _check_period(self) -> Self:
        if 0 < self.pulse_period_ps < 1:
            raise ValueError("pulse_period_ps must be 0, for a continuous pump, or at least 1")
        return self


class StageSettings(Instrument):
    """A delay stage. The first one delays source 1, and the second source 2."""

    passes: Annotated[Whole, Field(ge=1, le=1000)] = 2
    zero_mm: Number = 12.5
    limits_mm: tuple[Number, Number] | None = None
    backlash_mm: Annotated[Number, Field(ge=0, le=5)] = 0.02

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.limits_mm and not self.limits_mm[0] < self.limits_mm[1]:
            raise ValueError("limits_mm must give the lowest position, then the highest")
        return self


class RotatorSettings(Instrument):
    """A waveplate's mount."""

    zero_deg: Number = 0.0
    plate: Literal["hwp", "qwp"] | None = None


class CounterSettings(Instrument):
    """The time tagger or coincidence counter."""

    channels: tuple[Channel, ...] = ()
    move_detectors: bool = False
    placements: tuple[tuple[Count, ...], ...] = ()
    window_ps: Annotated[Whole, Field(ge=1, le=10**12)] = 1000
    delays_ps: dict[int, Annotated[Whole, Field(ge=-(10**12), le=10**12)]] = Field(
        default_factory=dict
    )


class SpectrometerSettings(Instrument):
    """The spectrometer."""

    exposure_s: Seconds = 1.0


class MeterSwitchSettings(Instrument):
    """A switch that brings each output in turn to a power meter with one channel."""

    positions: tuple[Count, ...] = ()


class PathSettings(Section):
    """What stands behind one source, when switches do the routing."""

    outputs: dict[str, Count]
    switch: Instrument | None = None
    shutter: Instrument | None = None

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        for destination in self.outputs:
            if parse_route([destination]) != (destination,) or destination == OFF:
                raise ValueError(f"outputs: write {destination!r} as a port, ref1, ref2 or spec")
        if len(set(self.outputs.values())) < len(self.outputs):
            raise ValueError("outputs: two destinations share one output of the switch")
        if self.switch is None and len(self.outputs) != 1:
            raise ValueError("outputs: without a switch, a source has exactly one destination")
        return self


class RouterSettings(Section):
    """How the sources get to the inputs. With "fixed", source k stays at input k."""

    driver: Literal["simulated", "manual", "switches", "fixed"]
    timeout_s: Seconds = 86400.0
    sources: tuple[PathSettings, ...] = ()

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if (self.driver == "switches") != bool(self.sources):
            raise ValueError('driver = "switches" and [[router.sources]] go together')
        return self


class MeasurementSettings(Section):
    """How long the two-photon protocol counts, and when either protocol may stop."""

    calibrate: bool = True
    singles: Literal["counts", "power"] = "counts"
    repetitions: Annotated[Count, Field(le=10_000)] = 10
    singles_s: Seconds = 1.0
    dwell_s: Seconds = 1.0
    points: Annotated[Whole, Field(ge=5, le=10_000)] = 41
    search_range_fs: Annotated[Positive, Field(le=1e7)] | None = None
    target_error: Positive | None = None
    time_budget_s: Positive | None = None
    max_replugs: Annotated[Count, Field(le=10_000)] | None = None

    @property
    def times(self) -> dict[str, Any]:
        """The keys that only the two-photon protocol has."""
        return self.model_dump(exclude={"singles", "target_error", "time_budget_s", "max_replugs"})


class AnalysisSettings(Section):
    """The options of the analysis."""

    method: Literal["joint", "stepwise", "laing-obrien", "gaussian", "uncalibrated"] = "joint"
    model: Literal["auto", "unitary", "lossy"] | None = None
    envelope: Literal["independent", "anticorrelated", "measured"] = "independent"
    bootstrap: Annotated[Whole, Field(ge=0, le=100_000)] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `lab_driver.characterization.analyze`."""
        return self.model_dump(exclude_none=True)


class Entry(NamedTuple):
    """One instrument of a bench.

    Attributes
    ----------
    name : str
        What devices and messages call it.
    kind : str
        One of the registry's kinds.
    place : tuple
        The keys and indices that lead to its table in the file.
    index_of_source : int
        The source, counted from 0, that a stage, a switch or a shutter acts on.
    """

    name: str
    kind: str
    settings: Any
    place: tuple[str | int, ...]
    index_of_source: int = 0


class BenchConfig(Section):
    """A validated bench file."""

    version: Count = BENCH_VERSION
    name: str = "interferometer"
    modes: Annotated[Whole, Field(ge=2, le=MAX_MODES)]
    inputs: tuple[Count, ...] | None = None
    outputs: tuple[Count, ...] | None = None
    polarization: PolarizationSettings | None = None
    simulation: SimulationSettings = SimulationSettings()
    sources: SourcesSettings = SourcesSettings()
    stages: Annotated[tuple[StageSettings, ...], Field(max_length=2)] = ()
    counter: CounterSettings | None = None
    spectrometer: SpectrometerSettings | None = None
    power_meters: Annotated[tuple[Instrument, ...], Field(max_length=MAX_MODES)] = ()
    meter_switch: MeterSwitchSettings | None = None
    router: RouterSettings = RouterSettings(driver="manual")
    rotators: dict[str, RotatorSettings] = Field(default_factory=dict)
    heaters: dict[str, Instrument] = Field(default_factory=dict)
    measurement: MeasurementSettings = MeasurementSettings()
    scattershot: ScattershotSettings = ScattershotSettings()
    programming: ProgrammingSettings | None = None
    analysis: AnalysisSettings = AnalysisSettings()

    _origin: str = PrivateAttr("the bench")
    _text: str | None = PrivateAttr(None)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        sources, detectors = len(self.wiring.inputs), self.detector_channels
        heralds = self.scattershot.heralds(detectors, sources)
        if len(heralds) != sources or len({*heralds, *detectors}) < sources + len(detectors):
            raise ValueError(
                f"scattershot.herald_channels must list {sources} channels of their own, "
                "one for each source"
            )
        for path in self.router.sources:
            check_ports(list(path.outputs), self.wiring.ports)
        names = [entry.name for entry in self.instruments()]
        for name in names:
            if names.count(name) > 1 or name in ("router", DETECTORS) or not name.isidentifier():
                raise ValueError(
                    f"an instrument cannot be called {name!r}: a name is used once, "
                    "and has only letters, digits and _"
                )
        if self.programming:
            self.programming.check(self.modes, self.rotators, self.heaters)
            if shared := set(names) & set(self.programming.phases):
                raise ValueError(f"an instrument cannot be called {min(shared)!r}, like a phase")
            self._check_programmed_polarization(self.programming)
        if self.analysis.method != "joint" and self.analysis.model == "lossy":
            raise ValueError('analysis.model = "lossy" needs analysis.method = "joint"')
        self._check_analysed_ports()
        self._check_meters()
        if self.analysis.envelope == "measured" and not self.measurement.calibrate:
            raise ValueError('analysis.envelope = "measured" needs measurement.calibrate = true')
        return self

    def _check_meters(self) -> None:
        if self.measurement.singles == "power" and not self.power_meters:
            raise ValueError('measurement.singles = "power" needs [[power_meters]]')
        if self.meter_switch and len(self.power_meters) != 1:
            raise ValueError("[meter_switch] needs exactly one of [[power_meters]]")
        if not len(self.meter_positions) == len(set(self.meter_positions)) == self.wiring.detectors:
            raise ValueError(
                f"meter_switch.positions must list {self.wiring.detectors} different positions, "
                "one for each detector"
            )

    def _check_analysed_ports(self) -> None:
        """Refuse now an analysis that would refuse the counts after the run."""
        wiring, method = self.wiring, self.analysis.method
        watched = {port for placement in wiring.placements for port in placement}
        is_part = min(len(wiring.inputs), len(watched)) < wiring.ports
        if method != "joint" and (is_part or wiring.internal > 1 or len(wiring.placements) > 1):
            raise ValueError(
                f'analysis.method = "{method}" needs a detector and a fibre for each mode'
            )
        if is_part and self.analysis.model == "unitary":
            raise ValueError('analysis.model = "unitary" needs all inputs and outputs')

    def _check_programmed_polarization(self, programming: ProgrammingSettings) -> None:
        if self.polarization and self.polarization.internal_modes != programming.internal_modes:
            raise ValueError("internal_modes must be the same in [polarization] and [programming]")
        inside = programming.rotator_names(self.modes, self.rotators).values()
        if shared := set(inside) & set(self.wiring.rotators):
            raise ValueError(f"the rotator {min(shared)} is in [polarization] and [programming]")

    @property
    def wiring(self) -> Wiring:
        """Which ports are fed and watched, and through which waveplates."""
        return build_wiring(self)

    @property
    def origin(self) -> str:
        """What messages call the bench: its file, if it has one."""
        return self._origin

    @property
    def detector_channels(self) -> tuple[int, ...]:
        """The counter's channel for each detector."""
        given = self.counter.channels if self.counter else ()
        return given or tuple(range(1, self.wiring.detectors + 1))

    @property
    def meter_positions(self) -> tuple[int, ...]:
        """The position of the meter's switch for each detector."""
        given = self.meter_switch.positions if self.meter_switch else ()
        return given or tuple(range(1, self.wiring.detectors + 1))

    def channels(self, protocol: ProtocolLike) -> tuple[int, ...]:
        """Return the channels that a protocol counts: the detectors, then any heralds."""
        detectors = self.detector_channels
        if not find_protocol(protocol).sorting.heralded:
            return detectors
        return (*detectors, *self.scattershot.heralds(detectors, len(self.wiring.inputs)))

    def source_count(self, protocol: ProtocolLike) -> int:
        """Return how many sources there are."""
        heralded = find_protocol(protocol).sorting.heralded
        return len(self.router.sources) or (len(self.wiring.inputs) if heralded else 2)

    def instruments(self) -> list[Entry]:
        """Return every instrument."""
        found = [
            Entry(f"stage{k + 1}", "stage", stage, ("stages", k), k)
            for k, stage in enumerate(self.stages)
        ]
        if self.counter:
            counts = self.counter.simulated or "counter" in driver_kinds(self.counter.driver)
            found += [
                Entry("counter", "counter" if counts else "tagger", self.counter, ("counter",))
            ]
        if self.spectrometer:
            found += [Entry("spectrometer", "spectrometer", self.spectrometer, ("spectrometer",))]
        for k, meter in enumerate(self.power_meters):
            found += [Entry(f"power_meter{k + 1}", "power meter", meter, ("power_meters", k))]
        if self.meter_switch:
            found += [Entry(METER_SWITCH, "switch", self.meter_switch, (METER_SWITCH,))]
        for k, path in enumerate(self.router.sources):
            for kind, part in (("switch", path.switch), ("shutter", path.shutter)):
                if part:
                    found += [
                        Entry(f"{kind}{k + 1}", kind, part, ("router", "sources", k, kind), k)
                    ]
        found += [Entry(n, "rotator", s, ("rotators", n)) for n, s in self.rotators.items()]
        return found + [Entry(n, "heaters", s, ("heaters", n)) for n, s in self.heaters.items()]

    def driver_settings(self, entry: Entry, protocol: ProtocolLike) -> dict[str, Any]:
        """Return the keys that an instrument's driver is opened with."""
        settings: dict[str, Any] = entry.settings.driver_settings
        if entry.kind in ("tagger", "counter"):
            settings["channels"] = self.channels(protocol)
        if entry.kind == "counter":
            settings["window_ps"] = entry.settings.window_ps
        if isinstance(settings.get("file"), str):
            settings["file"] = str(self._folder / settings["file"])
        return settings
