"""Routes: where each source's light goes, written as "1,3", "ref1,ref2" or "spec,off"."""

from collections.abc import Sequence

from lab_driver.errors import InputError

OFF = "off"
SPECTROMETER = "spec"
REFERENCE = ("ref1", "ref2")

Route = tuple[str, ...]


def parse_route(value: str | float | Sequence[str | int]) -> Route:
    """Return a destination for each source. Sources left out at the end are off."""
    if isinstance(value, str):
        parts: Sequence[object] = value.split(",")
    else:
        parts = list(value) if hasattr(value, "__iter__") else [value]
    route = [str(part).strip().lower().removesuffix(".0") for part in parts]
    for destination in route:
        if port_of(destination) is None and destination not in (OFF, SPECTROMETER, *REFERENCE):
            raise InputError(
                f"route {value!r}: {destination!r} is not a port from 1, ref1, ref2, spec or off"
            )
        if destination != OFF and route.count(destination) > 1:
            raise InputError(f"route {value!r} sends two sources to {destination}")
    while route and route[-1] == OFF:
        route.pop()
    return tuple(route)


def format_route(route: Sequence[str]) -> str:
    """Return the text that `parse_route` reads."""
    return ",".join(route) or OFF


def to_ports(*ports: int) -> Route:
    """Return the route that sends the first sources to these ports, counted from 0."""
    return tuple(str(port + 1) for port in ports)


def only(source: int, destination: str) -> Route:
    """Return the route that lights one destination with one source, counted from 0."""
    return (OFF,) * source + (destination,)


def port_of(destination: str) -> int | None:
    """Return the interferometer's input, counted from 0, or None for another destination."""
    is_port = destination.isascii() and destination.isdigit() and destination[0] != "0"
    return int(destination) - 1 if is_port else None


def on_reference(route: Sequence[str]) -> bool:
    """Return whether light goes to the reference splitter."""
    return not set(REFERENCE).isdisjoint(route)


def padded(route: Sequence[str], sources: int) -> Route:
    """Return a destination for every source."""
    if len(route) > sources:
        raise InputError(f"route {format_route(route)} needs more than the {sources} sources here")
    return (*route, *(OFF,) * (sources - len(route)))


def describe(destination: str) -> str:
    """Return a destination as an operator would say it."""
    if destination in REFERENCE:
        return f"input {destination[-1]} of the reference splitter"
    names = {OFF: "a beam block", SPECTROMETER: "the spectrometer"}
    return names.get(destination, f"input {destination} of the interferometer")
