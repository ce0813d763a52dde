"""Routing the sources by fibre switches or by an operator, who may also move the detectors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from threading import Event

from lab_driver._route import OFF, Route, describe, on_reference, padded, port_of
from lab_driver.devices.drivers._interfaces import Cancelled, Identity, ShutterDriver, SwitchDriver
from lab_driver.devices.drivers._operator import Operator
from lab_driver.errors import InputError


def check_ports(destinations: Sequence[str], modes: int) -> None:
    """Refuse a port that the interferometer does not have."""
    for destination in destinations:
        if (port_of(destination) or 0) >= modes:
            raise InputError(f"there is no input {destination}: the interferometer has {modes}")


def check_placement(outputs: Sequence[str], detectors: int, ports: int) -> None:
    """Refuse anything but one of the interferometer's outputs for each detector."""
    if len(outputs) != detectors or any(port_of(each) not in range(ports) for each in outputs):
        raise InputError(
            f"the detectors need {detectors} outputs from 1 to {ports}, not {','.join(outputs)}"
        )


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
    outputs : sequence of int, optional
        The output of each detector, counted from 0, if that is not simply all in order. Empty if
        `ManualPlacement` asks for them.
    """

    def __init__(
        self,
        modes: int,
        sources: int = 2,
        *,
        confirm: Callable[[str], object] | None = None,
        timeout_s: float = 86400.0,
        outputs: Sequence[int] | None = None,
    ) -> None:
        self.timeout_s, self._outputs = timeout_s, outputs
        self._modes, self._sources, self._operator = modes, sources, Operator(confirm)
        self._plugged: Route | None = None
        self._heading, self._doubt, self._receivers = "", "", "the detectors"

    def identify(self) -> Identity:
        """Say that a person does the routing."""
        return Identity("operator")

    def close(self) -> None:
        """Do nothing."""

    def check_route(self, destinations: Sequence[str]) -> None:
        """Refuse a source or a port that does not exist."""
        check_ports(padded(destinations, self._sources), self._modes)

    def brief(self, heading: str, doubt: str = "", receivers: str = "the detectors") -> None:
        """Head the next question so. With a doubt, it is asked even if nothing is to change."""
        self._heading, self._doubt, self._receivers = heading, doubt, receivers
        if doubt:
            self._plugged = None

    def question(self, destinations: Sequence[str]) -> str:
        """Return what the operator would be asked for this route; nothing if it stands already."""
        route = padded(destinations, self._sources)
        if route == self._plugged:
            return ""
        instructions = _instructions(self._plugged, route, self._outputs, self._receivers)
        return "\n".join(filter(None, (self._heading, self._doubt, instructions)))

    def route(self, destinations: Sequence[str], cancel: Event | None = None) -> None:
        """Ask for the fibres that must change, and wait for the answer."""
        self.check_route(destinations)
        if question := self.question(destinations):
            self._plugged = None
            self._operator.ask(question, self.timeout_s, cancel)
            self._plugged = padded(destinations, self._sources)


class ManualPlacement:
    """Asks the operator to move the detectors from output to output.

    Parameters
    ----------
    outputs : int
        How many the interferometer has.
    channels : sequence of int
        The counter's channel of each detector.
    confirm, timeout_s : optional
        As for `ManualRouter`.
    """

    def __init__(
        self,
        outputs: int,
        channels: Sequence[int],
        *,
        confirm: Callable[[str], object] | None = None,
        timeout_s: float = 86400.0,
    ) -> None:
        self.timeout_s = timeout_s
        self._outputs, self._channels, self._operator = outputs, channels, Operator(confirm)
        self._placed: Sequence[str] = ()

    def identify(self) -> Identity:
        """Say that a person moves the detectors."""
        return Identity("operator")

    def close(self) -> None:
        """Do nothing."""

    def check_route(self, outputs: Sequence[str]) -> None:
        """Refuse anything but an output for each detector."""
        check_placement(outputs, len(self._channels), self._outputs)

    def question(self, outputs: Sequence[str]) -> str:
        """Return what the operator would be asked; nothing if the detectors stand there already."""
        return "\n".join(
            f"Connect output {output} of the interferometer to detector {k} (channel {channel})."
            for k, (channel, output) in enumerate(zip(self._channels, outputs, strict=True), 1)
            if not self._placed or self._placed[k - 1] != output
        )

    def route(self, outputs: Sequence[str], cancel: Event | None = None) -> None:
        """Ask for the detectors that must move, and wait for the answer."""
        self.check_route(outputs)
        if question := self.question(outputs):
            self._placed = ()
            self._operator.ask(question, self.timeout_s, cancel)
            self._placed = outputs


def _instructions(
    before: Route | None, after: Route, outputs: Sequence[int] | None, receivers: str
) -> str:
    lines = [
        f"Block source {source + 1}."
        if destination == OFF
        else f"Connect source {source + 1} to {describe(destination)}."
        for source, destination in enumerate(after)
        if before is None or before[source] != destination
    ]
    was_reference = before is not None and on_reference(before)
    was_interferometer = before is not None and any(port_of(d) is not None for d in before)
    if on_reference(after) and not was_reference:
        lines.append("Connect the reference splitter's outputs to detectors 1 and 2.")
    is_new = any(port_of(d) is not None for d in after) and not was_interferometer
    if is_new and receivers and outputs != ():
        which = f" {', '.join(str(output + 1) for output in outputs)}" if outputs else ""
        lines.append(f"Connect the interferometer's outputs{which} to {receivers}, in order.")
    return "\n".join(lines)
