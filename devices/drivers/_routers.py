"""Two ways to route the sources: fibre switches, or an operator."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from threading import Event

from lab_driver._parallel import in_background
from lab_driver._route import OFF, REFERENCE, Route, describe, padded, port_of
from lab_driver.devices.drivers._interfaces import Cancelled, Identity, ShutterDriver, SwitchDriver
from lab_driver.errors import InputError, InstrumentError


def check_ports(destinations: Sequence[str], modes: int) -> None:
    """Refuse a port that the interferometer does not have."""
    for destination in destinations:
        if (port_of(destination) or 0) >= modes:
            raise InputError(f"there is no input {destination}: the interferometer has {modes}")


@dataclass(frozen=True)
class SourcePath:
    """What stands behind one source.

    ``outputs`` maps each destination to the switch's output. Without a switch it holds the one
    destination that the source is wired to. The source is turned off by its shutter, or else by
    parking the switch.
    """

    outputs: Mapping[str, int]
    switch: SwitchDriver | None = None
    shutter: ShutterDriver | None = None


class SwitchRouter:
    """Routes each source through its own switch and shutter."""

    def __init__(self, paths: Sequence[SourcePath]) -> None:
        self._paths = tuple(paths)

    def identify(self) -> Identity:
        """Name the switches and shutters."""
        parts = {
            f"{role}{source}": part.identify().model
            for source, path in enumerate(self._paths, 1)
            for role, part in (("switch", path.switch), ("shutter", path.shutter))
            if part is not None
        }
        return Identity("switch router", details=parts)

    def close(self) -> None:
        """Do nothing: whoever opened the switches closes them."""

    def check_route(self, destinations: Sequence[str]) -> None:
        """Refuse a destination that is not wired."""
        route = padded(destinations, len(self._paths))
        for source, (path, destination) in enumerate(zip(self._paths, route, strict=True), 1):
            can_block = path.switch is not None or path.shutter is not None
            if destination not in path.outputs and not (destination == OFF and can_block):
                raise InputError(f"router: source {source} has no way to {describe(destination)}")

    def route(self, destinations: Sequence[str], cancel: Event | None = None) -> None:
        """Switch with the shutter closed, so that no light sweeps across other outputs."""
        self.check_route(destinations)
        route = padded(destinations, len(self._paths))
        for path, destination in zip(self._paths, route, strict=True):
            if cancel is not None and cancel.is_set():
                raise Cancelled("routing was cancelled")
            output = path.outputs.get(destination, 0)
            switch_matters = destination != OFF or path.shutter is None
            if path.switch and switch_matters and path.switch.read_selected() != output:
                if path.shutter:
                    path.shutter.set_open(False)
                path.switch.select(output)
            if path.shutter:
                path.shutter.set_open(destination != OFF)


def _wait_for_enter() -> None:
    if not sys.stdin or not sys.stdin.readline():
        raise InstrumentError("the manual router needs an operator, but standard input is closed")


class ManualRouter:
    """Asks the operator to re-plug the fibres.

    Parameters
    ----------
    modes, sources : int
    confirm : callable, optional
        Shows the instructions that it is given and returns once they are carried out. By default
        they go to standard error and Enter confirms them.
    timeout_s : float
        How long to wait for the operator.
    """

    def __init__(
        self,
        modes: int,
        sources: int = 2,
        *,
        confirm: Callable[[str], object] | None = None,
        timeout_s: float = 3600.0,
    ) -> None:
        self.timeout_s = timeout_s
        self._modes, self._sources, self._confirm = modes, sources, confirm
        self._plugged: Route | None = None
        self._answer: Future[object] | None = None

    def identify(self) -> Identity:
        """Say that a person does the routing."""
        return Identity("operator")

    def close(self) -> None:
        """Do nothing."""

    def check_route(self, destinations: Sequence[str]) -> None:
        """Refuse a source or a port that does not exist."""
        check_ports(padded(destinations, self._sources), self._modes)

    def route(self, destinations: Sequence[str], cancel: Event | None = None) -> None:
        """Ask for the fibres that must change, and wait for the answer."""
        self.check_route(destinations)
        route = padded(destinations, self._sources)
        if route == self._plugged:
            return
        before, self._plugged = self._plugged, None
        answer = self._ask(_instructions(before, route))
        deadline = time.monotonic() + self.timeout_s
        while not wait([answer], timeout=0.05).done:
            if cancel is not None and cancel.is_set():
                raise Cancelled("the question to the operator was withdrawn")
            if time.monotonic() > deadline:
                raise InstrumentError(f"no answer from the operator within {self.timeout_s:g} s")
        answer.result()
        self._plugged = route

    def _ask(self, instructions: str) -> Future[object]:
        if self._confirm is None:
            print(f"\n{instructions}\nPress Enter when done.", file=sys.stderr, flush=True)
            # A read of the keyboard cannot be withdrawn, so one left over answers this question.
            if self._answer is not None and not self._answer.done():
                return self._answer
        listen = partial(self._confirm, instructions) if self._confirm else _wait_for_enter
        self._answer = in_background(listen, "operator")
        return self._answer


def _instructions(before: Route | None, after: Route) -> str:
    lines = [
        f"Block source {source + 1}."
        if destination == OFF
        else f"Connect source {source + 1} to {describe(destination)}."
        for source, destination in enumerate(after)
        if before is None or before[source] != destination
    ]
    was_reference = before is not None and not set(REFERENCE).isdisjoint(before)
    was_interferometer = before is not None and any(port_of(d) is not None for d in before)
    if not set(REFERENCE).isdisjoint(after) and not was_reference:
        lines.append("Connect the reference splitter's outputs to detectors 1 and 2.")
    if any(port_of(d) is not None for d in after) and not was_interferometer:
        lines.append("Connect the interferometer's outputs to the detectors, in order.")
    return "\n".join(lines)
