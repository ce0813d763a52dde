"""What every protocol's plan shares: the run, its points, and going on from a stored run."""

import asyncio
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import Msg, MsgGenerator, short_uid

from lab_driver._route import Route, format_route
from lab_driver.characterization import Measurements
from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.optics import Spectrum
from lab_driver.plans._checks import require_roles
from lab_driver.plans._label import Label
from lab_driver.plans._message_stubs import trigger_and_read
from lab_driver.plans._progress import Progress
from lab_driver.plans._replugs import Replugs, name_of
from lab_driver.plans._start import about_counts, has_wiring
from lab_driver.runs import Point, Recording, Setting, Sorting, Wiring, read_documents
from lab_driver.runs._internal import (
    DARK,
    METADATA_KEY,
    NOTE,
    NOTES_STREAM,
    POWER,
    POWER_STREAM,
    PROMPT,
    PROMPTS_STREAM,
    VOID_STREAM,
    dark_rates_hz,
)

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
    meter : Readable, optional
        A power meter. It takes the points of the step "power", and all if there is no counter.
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
    replugs : Replugs
        Set its ``expected``, and the questions to an operator say "7 of 19".
    """

    def __init__(
        self,
        *,
        counter: Any = None,
        router: Any = None,
        stages: Sequence[Any] = (),
        spectrometer: Any = None,
        meter: Any = None,
        actuators: Sequence[Any] = (),
        wiring: Wiring | None = None,
        sorting: Sorting | None = None,
        resume_from: str | None = None,
    ) -> None:
        require_roles(counter, meter, router, spectrometer, stages, actuators)
        self._actuators = {actuator.name: actuator for actuator in actuators}
        self._require_actuators(wiring.actuators if wiring else ())
        self.wiring, self._sorting = wiring, sorting
        self.counter, self.router, self.spectrometer = counter, router, spectrometer
        self.stages = list(stages)
        documents = read_documents(resume_from) if resume_from else ()
        self.recording = Recording.replay(documents, sorting)
        self._resume_from = None if resume_from is None else str(resume_from)
        self.passed: list[Point] = []
        self.counted_s = self.expected_s = 0.0
        self._progress = Progress()
        self.label = Label("protocol", step="", point="", route="", states="{}", progress=0.0)
        self._prompt = Label("prompts", prompt="")
        self._note = Label("notes", note="")
        self._voided = Label("voided", points="", reason="")
        self._sent: dict[Any, object] = {}
        self.meter, self.replugs = meter, Replugs(router, meter, counter is not None)
        self._patience = 2
        # The run may have been cut off between this count and the look at it.
        self._unchecked = self.recording.points[-1:]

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
        detectors = [d for d in (self.counter, self.spectrometer, self.meter) if d is not None]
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
                **({"meter": self.meter.name} if self.meter else {}),
                "router": getattr(self.router, "name", None),
                "stages": names,
                "resume_from": self._resume_from,
                "resumes": list(self.recording.starts),
                **about_counts(self.wiring, self._sorting, spectra),
                **(about or {}),
            },
        }
        if (
            self.recording.starts
            and detectors
            and not has_wiring(self.recording.about, self.wiring)
        ):
            raise InputError(f"{self._resume_from}: was begun with other ports or waveplates")
        self._progress.open_ended = bool(plan_args.get("target_error"))
        outcome: list[T] = []

        def inner() -> MsgGenerator[None]:
            outcome.append((yield from body))

        staged = bpp.stage_wrapper(bpp.run_wrapper(inner(), md=start), [*detectors, *self.stages])
        yield from bpp.subs_wrapper(staged, self.recording)
        return outcome[0]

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
        """Return how many channels the counter has, or else the power meter."""
        if self.counter is None:
            return len((yield from bps.rd(self.meter.power_w)))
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
        asked = (d.question(value) for d, value in changes.items() if hasattr(d, "question"))
        if prompt := "\n".join(filter(None, asked)):
            yield from self._record_prompt(prompt)
        for device, value in changes.items():
            nearest = getattr(device, "nearest_equivalent", None)
            yield Msg("set", device, nearest(value) if nearest else value, group=group)
        if changes:
            yield Msg("wait", group=group)
        if prompt:
            yield from self._record_prompt("")
        self._sent |= changes

    def _record_prompt(self, text: str) -> MsgGenerator[None]:
        """Store what the operator is asked, or that it is done, for whoever watches the run."""
        self._prompt.values[PROMPT] = text
        yield from trigger_and_read([self._prompt], PROMPTS_STREAM)

    def route(self, route: Route, *, laser: bool = False) -> MsgGenerator[None]:
        """Send the sources somewhere, if there is a router. A ``laser`` stands in for the first."""
        if self.router is not None:
            self.replugs.reach(route)
            if (swap := (yield from self.replugs.swap_light(laser))) is not None:
                self._sent.pop(self.router, None)
                yield Msg("checkpoint")
                yield from self.set(swap)
            yield Msg("checkpoint")
            if self._sent.get(self.router) != format_route(route):
                yield from self.replugs.announce()
            yield from self.set({self.router: format_route(route)})

    def ask_again(self, problem: str) -> MsgGenerator[None]:
        """Have the next route made afresh, and tell an operator why."""
        self._sent.pop(self.router, None)
        yield from self.replugs.remark(f"Please look again: {problem}.")

    def arrange(self, setting: Route | Setting, *, laser: bool = False) -> MsgGenerator[None]:
        """Make a setting's route, and then bring its actuators to their states."""
        setting = _as_setting(setting)
        self._require_actuators(name for name, _ in setting.states)
        yield from self.route(setting.route, laser=laser)
        yield Msg("checkpoint")
        yield from self.set({self._actuators[name]: value for name, value in setting.states})

    def read(
        self, devices: Sequence[Any], stream: str, step: str, key: str, setting: Route | Setting
    ) -> MsgGenerator[None]:
        """Trigger and read devices into a labelled event."""
        setting = _as_setting(setting)
        route, states = format_route(setting.route), setting.states_json
        share = self._progress.advance(self.counted_s, self.expected_s)
        self.label.values.update(step=step, point=key, route=route, states=states, progress=share)
        router = [self.router] if isinstance(self.router, Readable) else []
        yield from trigger_and_read([self.label, *router, *devices], stream)
        yield Msg("checkpoint")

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
        key, before = setting.key(step, index), self.replugs.route
        laser = step == POWER or self.counter is None
        detector, stream = (self.meter, POWER_STREAM) if laser else (self.counter, "primary")
        self.replugs.reach(setting.route)
        point, attempts, doubts = self.recording.point(key), 0, 0
        is_replugged = before != setting.route and point in self._unchecked
        while True:
            if point and not point.problem:
                if not is_replugged or (yield from self._trusts(point, before, doubts)):
                    break
                point, doubts = self.recording.point(key), doubts + 1
            if attempts == ATTEMPTS:
                problem = point.problem if point else "it gave no reading"
                raise RunError(f"{detector.name}: {problem} ({ATTEMPTS} counts in a row)")
            if (attempts or doubts) and point and point.duration_s > 0:
                # The fault may be a switch or a plate that was moved behind our back.
                for name, _ in setting.states:
                    self._sent.pop(self._actuators[name], None)
                yield from self.ask_again(str(point.problem))
            attempts += 1
            is_replugged |= self._sent.get(self.router) != format_route(setting.route)
            yield from self.arrange(setting, laser=laser)
            targets: dict[Any, object] = dict(zip(self.stages, map(float, delays_fs), strict=False))
            if hasattr(detector, "zeroing"):
                targets[detector.zeroing] = not setting.route
            yield from self.set(targets | {detector.preset_s: float(duration_s)})
            devices = [*self.stages, *self._actuators.values(), detector]
            yield from self.read(devices, stream, step, key, setting)
            point = self.recording.point(key)
        self.passed.append(point)
        self.counted_s += point.duration_s
        return point

    def _trusts(self, point: Point, before: Route | None, doubts: int) -> MsgGenerator[bool]:
        """Look at the first count after a re-plug by hand, and void it if it seems wrong."""
        if not self.replugs.by_hand or point.heralds or len(point.route) > 2:
            return True
        from lab_driver.plans._plug_check import PlugCheck, is_darker_than_dark

        if not point.power and is_darker_than_dark(point, dark_rates_hz(self.passed)):
            raise RunError("a source was lit during the dark counts; resume with --retake dark")
        if (doubt := PlugCheck(point, self.passed, before).doubt()) is None:
            return True
        if doubts < self._patience:
            yield from self.void([point], doubt)
            return False
        # A device may truly have inputs that look alike, and the operator has the last word.
        self._patience, name = 1, name_of(point.route)
        yield from self.note(
            f"{name} was kept on the operator's word, though {doubt}. If that or an earlier fibre "
            f'was wrong, take it again, as with --resume --retake "{name}"'
        )
        return True

    def void(self, points: Iterable[Point], reason: str) -> MsgGenerator[None]:
        """Record that stored points are to be left out, and counted again when they are needed."""
        self._voided.values.update(points=json.dumps([p.key for p in points]), reason=reason)
        yield from trigger_and_read([self._voided], VOID_STREAM)
        yield Msg("checkpoint")

    def note(self, text: str) -> MsgGenerator[None]:
        """Warn the user now, and again in the result."""
        if text not in self.recording.warnings:
            self._note.values[NOTE] = text
            yield from trigger_and_read([self._note], NOTES_STREAM)
            yield Msg("checkpoint")
            warnings.warn(text, LabDriverWarning, stacklevel=1)

    def measurements(self) -> Measurements:
        """Return the counts of the points passed so far."""
        return self.recording.measurements(self.passed)


def _as_setting(given: Route | Setting) -> Setting:
    return given if isinstance(given, Setting) else Setting(tuple(given))
