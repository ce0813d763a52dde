"""How the bench stands while a point is counted."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from lab_driver._route import Route, format_route, parse_route

States = Mapping[str, float | str]


@dataclass(frozen=True)
class Setting:
    """A route, and the state of every actuator that shapes the light.

    Points of one setting see the same optics, so they are compared and fitted together. The delay
    is not part of it.

    Attributes
    ----------
    route : tuple of str
        A destination for each source, such as ``("1", "3")``.
    states : tuple of (str, float or str)
        Each actuator's name and value, sorted by name.
    """

    route: Route
    states: tuple[tuple[str, float | str], ...] = ()

    @classmethod
    def of(cls, route: Route | str, states: States | None = None) -> Self:
        """Return the setting of a route, such as ``"1,3"``, and of actuators by their names."""
        values = {k: v if isinstance(v, str) else float(v) for k, v in (states or {}).items()}
        return cls(parse_route(route), tuple(sorted(values.items())))

    @property
    def states_json(self) -> str:
        """The states, as an event records them."""
        return json.dumps(dict(self.states), separators=(",", ":"))

    def key(self, step: str, index: object) -> str:
        """Return the name by which a resumed run knows a point of this setting."""
        return f"{step}/{format_route(self.route)}/{index}" + self.states_json * bool(self.states)

    def __str__(self) -> str:
        states = (f"{k} at {v if isinstance(v, str) else f'{v:g}'}" for k, v in self.states)
        listed = f" ({'; '.join(states)})" if self.states else ""
        return f"the route {format_route(self.route)}{listed}"
