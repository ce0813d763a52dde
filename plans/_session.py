"""What every protocol's plan shares: the run, its points, and going on from a stored run."""

import asyncio
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Movable, Readable, Triggerable
from bluesky.utils import MsgGenerator, short_uid

from lab_driver._route import Route, format_route
from lab_driver.characterization import Measurements
from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.optics import Spectrum
from lab_driver.plans._checks import require
from lab_driver.plans._label import Label
from lab_driver.runs import Point, Recording, Setting, Sorting, Wiring, read_documents
from lab_driver.runs._internal import DARK, METADATA_KEY, METADATA_VERSION, NOTE, NOTES_STREAM

T = TypeVar("T")

ATTEMPTS = 8


class Session:
    """One run of a protocol: the devices, the points counted so far, and what may be resumed.

    A resumed protocol starts again from the top. `count` hands back the stored point wherever there
    is one, and decisions rest only on `passed`, so they come out as they did before.

    Parameters
    ----------
    counter, router, stages, spectrometer : optional
        The devices in these roles.
    actuators : sequence of Movable
        Further devices, which are read with every point and which a `Setting` may name.
    wiring : Wiring, optional
        By default every port has its fibre and its detector.
    sorting : Sorting, optional
        By default that of the built-in protocol that `run` names.
    resume_from : str, optional
        A run folder whose points need not be taken again.

    Attributes
    ----------
    recording : Recording
        The earlier runs, and this one.
    passed : list of Point
        The points that `count` has returned.
    expected_s : float
        The counting time that the protocol expects to need in all, from which progress follows.
    """

    def __init__(
        self,
        *,
        counter: Any = None,
        router: Any = None,
        stages: Sequence[Any] = (),
        spectrometer: Any = None,
        actuators: Sequence[Any] = (),
        wiring: Wiring | None = None,
        sorting: Sorting | None = None,
        resume_from: str | None = None,
    ) -> None:
        if counter is not None:
            require(counter, "counter", Readable, Triggerable, attribute="preset_s")
        if router is not None:
            require(router, "router", Movable)
        if spectrometer is not None:
            require(spectrometer, "spectrometer", Readable, Triggerable)
        for stage in stages:
            require(stage, "delay stage", Readable, Movable)
            if (unit := getattr(stage, "egu", "")) not in ("", "fs"):
                raise InputError(f"{stage.name} moves in {unit}, and a delay stage must move in fs")
        for actuator in actuators:
            require(actuator, "actuator", Readable, Movable)
        self._actuators = {actuator.name: actuator for actuator in actuators}
        self._require_actuators(wiring.actuators if wiring else ())
        self.wiring, self._sorting = wiring, sorting
        self.counter, self.router, self.spectrometer = counter, router, spectrometer
        self.stages = list(stages)
        documents = read_documents(resume_from) if resume_from else ()
        self.recording = Recording.replay(documents, sorting)
        self._resume_from = None if resume_from is None else str(resume_from)
        self.passed: list[Point] = []
        self.counted_s = self.expected_s = self._progress = self._shown_s = 0.0
        self._open_ended = False
        self.label = Label("protocol", step="", point="", route="", states="{}", progress=0.0)
        self._note = Label("notes", note="")
        self._sent: dict[Any, object] = {}

    def _require_actuators(self, names: Iterable[str]) -> None:
        if missing := [name for name in names if name not in self._actuators]:
            raise InputError(f"the plan must set {missing[0]}, which is not among its actuators")

    def run(
        self,
        body: MsgGenerator[T],
        *,
        plan_name: str,
        plan_args: Mapping[str, Any],
        protocol: str,
        spectra: Sequence[Spectrum] | None = None,
        about: Mapping[str, Any] | None = None,
        md: Mapping[str, Any] | None = None,
    ) -> MsgGenerator[T]:
        """Stage the devices, open a run, and return what ``body`` returns.

        ``about`` is what the analysis needs to know, such as ``modes`` and ``analysis``.
        """
        detectors = [device for device in (self.counter, self.spectrometer) if device is not None]
        names = [stage.name for stage in self.stages]
        axis = getattr(self.stages[0], "hints", {}).get("fields") if names else None
        start = {
            "plan_name": plan_name,
            "plan_args": dict(plan_args),
            "detectors": [device.name for device in detectors],
            "motors": names,
            "hints": {"dimensions": [(axis or names[:1] or ["time"], "primary")]},
            **(md or {}),
            METADATA_KEY: {
                "protocol": protocol,
                "counter": getattr(self.counter, "name", None),
                "spectrometer": getattr(self.spectrometer, "name", None),
                "router": getattr(self.router, "name", None),
                "stages": names,
                "spectra": [_listed(spectrum) for spectrum in spectra or ()],
                "resume_from": self._resume_from,
                "resumes": list(self.recording.starts),
                **self._describe_counts(),
                **(about or {}),
            },
        }
        if self.recording.starts:
            self._refuse_other_wiring()
        self._open_ended = bool(plan_args.get("target_error"))
        outcome: list[T] = []

        def inner() -> MsgGenerator[None]:
            outcome.append((yield from body))

        staged = bpp.stage_wrapper(bpp.run_wrapper(inner(), md=start), [*detectors, *self.stages])
        yield from bpp.subs_wrapper(staged, self.recording)
        return outcome[0]

    def _describe_counts(self) -> dict[str, Any]:
        wiring, sorting = self.wiring, self._sorting
        about: dict[str, Any] = {"version": 1}
        if wiring:
            about["modes"] = wiring.modes
        if wiring and not wiring.is_whole:
            about |= {"version": METADATA_VERSION, "wiring": asdict(wiring)}
        if sorting:
            about["sorting"] = sorting.name
        if wiring and sorting and sorting.heralded:
            about["heralds"] = len(wiring.inputs)
        return about

    def _refuse_other_wiring(self) -> None:
        stored = self.recording.about.get("wiring")
        given = None if self.wiring is None or self.wiring.is_whole else self.wiring
        if (Wiring.from_json(stored) if stored else None) != given:
            raise InputError(f"{self._resume_from}: was begun with other ports or waveplates")

    def can_route(self, route: Route) -> bool:
        """Return whether there is a router that can make this route."""
        try:
            self.check_route(route)
        except InputError:
            return False
        return self.router is not None

    def check_route(self, route: Route) -> None:
        """Refuse a route before anything moves."""
        check = getattr(self.router, "check_value", None)
        if check is not None and not asyncio.iscoroutinefunction(check):
            check(format_route(route))

    def channel_count(self) -> MsgGenerator[int]:
        """Return how many channels the counter has."""
        if not hasattr(self.counter, "channels"):
            raise InputError(f"the counter {self.counter.name} has no signal channels")
        return len((yield from bps.rd(self.counter.channels)))

    def count_dark(self, duration_s: float) -> MsgGenerator[None]:
        """Count with the sources off, if the router can turn them off."""
        if self.can_route(()):
            yield from self.count(DARK, 0, (), duration_s)

    def set(self, targets: Mapping[Any, object]) -> MsgGenerator[None]:
        """Move, all at once, those devices that were last sent somewhere else."""
        group = short_uid("set")
        changes = {d: value for d, value in targets.items() if self._sent.get(d) != value}
        for device, value in changes.items():
            nearest = getattr(device, "nearest_equivalent", None)
            yield from bps.abs_set(device, nearest(value) if nearest else value, group=group)
        if changes:
            yield from bps.wait(group)
        self._sent |= changes

    def route(self, route: Route) -> MsgGenerator[None]:
        """Send the sources somewhere, if there is a router."""
        if self.router is not None:
            yield from bps.checkpoint()
            yield from self.set({self.router: format_route(route)})

    def arrange(self, setting: Route | Setting) -> MsgGenerator[None]:
        """Make a setting's route, and then bring its actuators to their states."""
        setting = _as_setting(setting)
        self._require_actuators(name for name, _ in setting.states)
        yield from self.route(setting.route)
        yield from bps.checkpoint()
        yield from self.set({self._actuators[name]: value for name, value in setting.states})

    def read(
        self, devices: Sequence[Any], stream: str, step: str, key: str, setting: Route | Setting
    ) -> MsgGenerator[None]:
        """Trigger and read devices into a labelled event."""
        setting = _as_setting(setting)
        route, states = format_route(setting.route), setting.states_json
        self.label.values.update(
            step=step, point=key, route=route, states=states, progress=self._advance()
        )
        router = [self.router] if isinstance(self.router, Readable) else []
        yield from bps.trigger_and_read([self.label, *router, *devices], stream)
        yield from bps.checkpoint()

    def _advance(self) -> float:
        """Return the progress. When more work turns up it slows down, and never goes back."""
        # Rounds towards a target error cannot be foreseen, so as much again is kept in reserve.
        left_s = self.expected_s * (1 + self._open_ended) - self._shown_s
        if left_s > 0:
            step = min((self.counted_s - self._shown_s) / left_s, 1.0)
            self._progress += (1 - self._progress) * step
            self._shown_s = self.counted_s
        return self._progress

    def count(
        self,
        step: str,
        index: object,
        setting: Route | Setting,
        duration_s: float,
        delays_fs: Sequence[float] = (),
    ) -> MsgGenerator[Point]:
        """Return a good point: the stored one, or else a new one. A void one is counted again.

        ``step``, ``index`` and ``setting`` together name the point, and must be the same when the
        run is resumed. ``delays_fs`` has a delay for each stage that is to move.
        """
        setting = _as_setting(setting)
        key = setting.key(step, index)
        point, attempts = self.recording.point(key), 0
        while point is None or point.problem:
            if attempts == ATTEMPTS:
                problem = point.problem if point else "it gave no reading"
                raise RunError(f"{self.counter.name}: {problem} ({ATTEMPTS} counts in a row)")
            if attempts and point and point.duration_s > 0:
                # The fault may be a switch or a plate that was moved behind our back.
                for device in (self.router, *(self._actuators[name] for name, _ in setting.states)):
                    self._sent.pop(device, None)
            attempts += 1
            yield from self.arrange(setting)
            targets = dict(zip(self.stages, map(float, delays_fs), strict=False))
            yield from self.set(targets | {self.counter.preset_s: float(duration_s)})
            devices = [*self.stages, *self._actuators.values(), self.counter]
            yield from self.read(devices, "primary", step, key, setting)
            point = self.recording.point(key)
        self.passed.append(point)
        self.counted_s += point.duration_s
        return point

    def note(self, text: str) -> MsgGenerator[None]:
        """Warn the user now, and again in the result."""
        if text not in self.recording.warnings:
            self._note.values[NOTE] = text
            yield from bps.trigger_and_read([self._note], NOTES_STREAM)
            yield from bps.checkpoint()
            warnings.warn(text, LabDriverWarning, stacklevel=1)

    def measurements(self) -> Measurements:
        """Return the counts of the points passed so far."""
        return self.recording.measurements(self.passed)


def _as_setting(given: Route | Setting) -> Setting:
    return given if isinstance(given, Setting) else Setting(tuple(given))


def _listed(spectrum: Spectrum) -> dict[str, list[float]]:
    return {
        "wavelength_nm": spectrum.wavelength_nm.tolist(),
        "intensity": spectrum.intensity.tolist(),
    }
