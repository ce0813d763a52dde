"""What a plan keeps track of when a person moves the fibres."""

from collections.abc import Iterable, Sequence
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.utils import MsgGenerator

from lab_driver._route import OFF, REFERENCE, Route, padded
from lab_driver.errors import InputError
from lab_driver.runs import Point

_TO_LASER = (
    "Put the laser in the place of source 1, and the power meter in the place of the detectors.\n"
    "Laser light must never reach a photon detector."
)
_FROM_LASER = "Turn the laser off. Then put source 1 and the detectors back."


def moves(before: Route, after: Route) -> int:
    """Return how many fibres must be moved or blocked between two routes."""
    sources = max(len(before), len(after))
    return sum(a != b for a, b in zip(padded(before, sources), padded(after, sources), strict=True))


def in_fewest_moves(choices: Sequence[Sequence[Route]], start: Route) -> list[tuple[int, Route]]:
    """Return an order of tasks, as each one's index and the route chosen from its choices.

    The next is always the nearest, and among those the one with the fewest neighbours left, which
    would else be stranded.
    """
    left, order = dict(enumerate(choices)), []

    def cost(candidate: tuple[int, Route]) -> tuple[int, int]:
        task, route = candidate
        others = (routes for index, routes in left.items() if index != task)
        neighbours = sum(any(moves(route, other) <= 1 for other in routes) for routes in others)
        return moves(start, route), neighbours or len(left)

    while left:
        candidates = [(task, route) for task, routes in left.items() for route in routes]
        nearest = min(moves(start, route) for _, route in candidates)
        order.append(min((c for c in candidates if moves(start, c[1]) == nearest), key=cost))
        task, start = order[-1]
        del left[task]
    return order


def name_of(route: Route) -> str:
    """Return what a person calls the counts of a route."""
    lit = [place for place in route if place != OFF]
    if not lit or lit[0] in REFERENCE:
        return "reference" if lit else "dark"
    return f"input {lit[0]}" if len(lit) == 1 else f"scan {','.join(sorted(lit, key=int))}"


def points_named(names: Iterable[str], points: Sequence[Point]) -> list[Point]:
    """Return the points of names such as "scan 1,3", "input 2", "reference" and "dark"."""
    known = dict.fromkeys(name_of(point.route) for point in points)
    wanted = set()
    for name in names:
        words = name.lower().replace(",", " ").split()
        ports = sorted((word for word in words if word.isdecimal()), key=int)
        kind = [word for word in words if not word.isdecimal()] or [
            "scan" if ports[1:] else "input"
        ]
        wanted.add(tidy := " ".join([*kind, ",".join(ports)]).strip())
        if tidy not in known:
            held = "; ".join(known) or "no counts yet"
            raise InputError(f"cannot retake {name!r}: the run holds {held}")
    return [point for point in points if name_of(point.route) in wanted]


class Replugs:
    """Numbers the questions to the operator, and says what else they must hear.

    Attributes
    ----------
    by_hand : bool
        Whether there is an operator.
    expected : int
        How many re-plugs the protocol expects in all; 0 if it does not say.
    done : int
        How many it has come to, in this run and in those that it resumes.
    route : route or None
        The last that it came to.
    """

    def __init__(self, router: Any, meter: Any, swaps: bool) -> None:
        self._router, self.by_hand = router, bool(getattr(router, "by_hand", False))
        self.expected = self.done = 0
        self.route: Route | None = None
        self._meter = meter
        # On a bench with switches, a run that needs only the laser asks nobody.
        self._attendant = getattr(meter, "attendant", None) if swaps else None
        # A run that has a power meter may have been left with either in place.
        self._has_laser: bool | None = False if meter is None else None

    def reach(self, route: Route) -> None:
        """Note that the protocol has come to a route, whether or not it must be made."""
        self.done += route != self.route
        self.route = route

    def announce(self) -> MsgGenerator[None]:
        """Number the next question."""
        if self.by_hand:
            total = f" of {max(self.expected, self.done)}" * bool(self.expected)
            yield from bps.mv(self._router.heading, f"Re-plug {self.done}{total}")

    def remark(self, text: str) -> MsgGenerator[None]:
        """Have the operator asked again, with this said first."""
        if self.by_hand:
            before = yield from bps.rd(self._router.doubt)
            yield from bps.mv(self._router.doubt, f"{before}\n{text}".strip())

    def swap_light(self, laser: bool) -> MsgGenerator[dict[Any, str] | None]:
        """Ask for the laser or for the photons, and return None if that is no change.

        Otherwise return the question for an attendant, if the router cannot ask it.
        """
        if laser == self._has_laser:
            return None
        self._has_laser, text = laser, _TO_LASER if laser else _FROM_LASER
        if not self.by_hand:
            return {self._attendant: text} if self._attendant else {}
        # A meter that is carried asks for each output itself.
        meter = "" if getattr(self._meter, "by_hand", False) else "the power meter"
        yield from bps.mv(self._router.receivers, meter if laser else "the detectors")
        yield from self.remark(text)
        return {}
