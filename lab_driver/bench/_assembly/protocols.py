"""A protocol is one way to characterize a device: its plan, its counts and its forecast."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lab_driver import plans
from lab_driver.errors import InputError
from lab_driver.runs import HERALDED_SORTING, PAIR_SORTING, Sorting

if TYPE_CHECKING:
    from bluesky.utils import MsgGenerator

    from lab_driver.bench._assembly.bench import Bench
    from lab_driver.plans.stubs import Effort, Session

_MOST_CHANNELS = 64


@dataclass(frozen=True)
class Request:
    """What a protocol is asked to do.

    Attributes
    ----------
    folder : Path or None
        The run folder, whose points need not be taken again. None for a rehearsal.
    target_error, time_budget_s : float or None
        The caller's, or else the bench file's.
    """

    folder: Path | None = None
    target_error: float | None = None
    time_budget_s: float | None = None

    @property
    def resume_from(self) -> str | None:
        """The folder, as plans take it."""
        return str(self.folder) if self.folder else None


class Protocol(ABC):
    """One way to characterize a device. Give an instance wherever a protocol's name may stand.

    A subclass has a ``name`` and a `plan`, and gets storing, resuming, the analysis and the report.

    Attributes
    ----------
    name : str
        Recorded with the run.
    sorting : Sorting
        How the points become the engine's counts, and so which sources the bench has: one movable
        pair by default.
    stages : int
        How many delay stages it moves.
    """

    name: str
    sorting: Sorting = PAIR_SORTING
    stages: int = 1

    @abstractmethod
    def plan(self, bench: Bench, request: Request) -> MsgGenerator[Any]:
        """Return the plan that measures the device. `run` makes one from stubs."""

    def forecast(self, bench: Bench, request: Request) -> Effort:
        """Return what the plan expects to need, for a dry run."""
        raise InputError(f"the {self.name} protocol cannot forecast its duration")

    def lacking(self, bench: Bench) -> list[str]:
        """Return what the protocol needs and the bench has not."""
        config, heralded = bench.config, self.sorting.heralded
        is_fixed = config.router.driver == "fixed"
        stages = "a delay stage" if self.stages == 1 else "two delay stages"
        needs = (
            (config.counter is None, "a [counter]"),
            (len(config.stages) < self.stages, f"{stages} under [[stages]]"),
            (
                len(config.channels(self)) > _MOST_CHANNELS,
                f"a channel for each port and herald, and {_MOST_CHANNELS} at most",
            ),
            (is_fixed and not bench.spectra, "sources.spectra, or a [router]"),
            (not (config.spectrometer or bench.spectra), "a [spectrometer], or sources.spectra"),
            (
                config.measurement.singles == "power" and heralded,
                'measurement.singles = "counts": its heralded singles come with the pairs, at no '
                "cost in time, so a power meter would add nothing",
            ),
            (is_fixed and not heralded, "a [router] that is not fixed"),
        )
        return [part for missing, part in needs if missing]

    def run(
        self, bench: Bench, request: Request, body: Callable[[Session], MsgGenerator[Any]]
    ) -> MsgGenerator[Any]:
        """Return a plan that opens a run on the bench's devices, and does ``body(session)``."""
        from lab_driver.plans.stubs import Session

        session = Session(
            counter=bench.counter,
            router=bench.router,
            stages=bench.stages[: self.stages],
            spectrometer=bench.spectrometer,
            actuators=bench.light_shapers,
            wiring=bench.config.wiring,
            sorting=self.sorting,
            resume_from=request.resume_from,
        )
        return session.run(
            body(session),
            plan_name=self.name,
            plan_args={},
            protocol=self.name,
            spectra=bench.spectra,
            about={"analysis": bench.config.analysis.options},
            md=bench.metadata,
        )


class TwoPhoton(Protocol):
    """One pair of photons, moved from input to input."""

    name = "two-photon"

    def plan(self, bench: Bench, request: Request) -> MsgGenerator[str]:
        """Return `lab_driver.plans.characterize_two_photon`, as the bench file sets it up."""
        router: Any = bench.router
        arguments = bench.config.measurement.times | _arguments(bench, request)
        arguments["max_replugs"] = bench.config.measurement.max_replugs
        if bench.config.measurement.singles == "power":
            arguments["power_meter"] = bench.power_meter
        return plans.characterize_two_photon(
            bench.counter, bench.stages[0], router, bench.spectrometer, **arguments
        )

    def forecast(self, bench: Bench, request: Request) -> Effort:
        """Return the effort of the first pass."""
        from lab_driver.plans._internal import Pass

        wiring, asked = bench.config.wiring, Pass(**bench.config.measurement.times)
        first = asked.shortened(wiring, request.target_error, request.time_budget_s)
        effort, by_power = first.effort(wiring), bench.config.measurement.singles == "power"
        if by_power and bench.power_meter and bench.power_meter.by_hand:
            rows = len(wiring.placements) * len(wiring.inputs)
            moves = effort.placements + rows * (wiring.detectors - 1) + 1
            effort = replace(effort, placements=moves)
        if bench.config.router.driver != "manual":
            return effort
        return replace(effort, routes=first.replugs(wiring, not bench.spectra, by_power))


class Scattershot(Protocol):
    """A heralded source on every input."""

    name = "scattershot"
    sorting = HERALDED_SORTING
    stages = 2

    def plan(self, bench: Bench, request: Request) -> MsgGenerator[str]:
        """Return `lab_driver.plans.characterize_scattershot`, as the bench file sets it up."""
        settings = bench.config.scattershot
        return plans.characterize_scattershot(
            *heralded_devices(bench, request.folder),
            align_s=settings.align_s if settings.align else None,
            sweeps=settings.sweeps,
            dwell_s=settings.dwell_s,
            search_range_fs=settings.search_range_fs,
            **_arguments(bench, request),
        )

    def forecast(self, bench: Bench, request: Request) -> Effort:
        """Return the effort of the search and the first sweeps."""
        from lab_driver.plans._internal import scattershot_effort

        settings, wiring = bench.config.scattershot, bench.config.wiring
        sweeps = 1 if request.target_error else settings.sweeps
        return scattershot_effort(wiring, sweeps, settings.dwell_s, request.time_budget_s)


def _arguments(bench: Bench, request: Request) -> dict[str, Any]:
    return {
        "spectra": bench.spectra,
        "wiring": bench.config.wiring,
        "actuators": bench.light_shapers,
        "target_error": request.target_error,
        "time_budget_s": request.time_budget_s,
        "analysis": bench.config.analysis.options,
        "resume_from": request.resume_from,
        "md": bench.metadata,
    }


def heralded_devices(bench: Bench, folder: Path | None) -> tuple[Any, Any, Any, Any, Any]:
    """Return the devices that the plans with heralded sources begin with."""
    if folder and bench.config.scattershot.keep_tags:
        bench.counter.raw_folder = folder / "tags"
    return bench.counter, bench.stages[0], bench.stages[1], bench.router, bench.spectrometer


ProtocolLike = Protocol | str
TWO_PHOTON, SCATTERSHOT = TwoPhoton(), Scattershot()


def find_protocol(given: ProtocolLike) -> Protocol:
    """Return a protocol, given itself or the name of a built-in one."""
    if isinstance(given, Protocol):
        return given
    for protocol in (TWO_PHOTON, SCATTERSHOT):
        if protocol.name == given:
            return protocol
    raise InputError(
        f"the protocol is two-photon or scattershot, not {given!r}; "
        "one of your own is given as its Protocol object, from Python"
    )
