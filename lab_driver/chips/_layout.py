"""A chip's parts, in the order in which light meets them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

from lab_driver.decomposition import Layout
from lab_driver.errors import InputError

SCHEMES = ("clements", "reck", "spatial-internal")
PLATES = ("qwp", "hwp")
KINDS = ("splitter", "phase", "crossing", "mixer", *PLATES)
MOST_MODES = 128


class ChipPart(NamedTuple):
    """One part of a chip.

    Attributes
    ----------
    name : str
        A phase or a plate is moved by the heater or rotator of the same name.
    kind : {"splitter", "phase", "crossing", "mixer", "qwp", "hwp"}
        A mixer is any unknown matrix on its modes.
    modes : tuple of int
        Counted from 0. A splitter joins the first half of them to the second, and a plate has H, V.
    reflectivity : float
        The nominal share of the light that a splitter keeps in its mode.
    """

    name: str
    kind: str
    modes: tuple[int, ...]
    reflectivity: float = 0.5


@dataclass(frozen=True)
class ChipLayout:
    """The parts of a chip. ``scheme`` is a scheme of `decompose`, "mixers" or "custom"."""

    modes: int
    parts: tuple[ChipPart, ...]
    scheme: str = "custom"

    def __post_init__(self) -> None:
        _check_modes(self.modes)
        object.__setattr__(self, "parts", tuple(self.parts))
        for name, count in Counter(part.name for part in self.parts).items():
            if count > 1:
                raise InputError(f"{count} parts are called {name!r}")
        for part in self.parts:
            if problem := _problem(part, self.modes):
                raise InputError(f"the part {part.name!r} {problem}")
        if all(part.kind in ("phase", "crossing") for part in self.parts):
            raise InputError("a layout needs a splitter, a mixer or a plate, or nothing interferes")

    def __str__(self) -> str:
        return f"{self.scheme}, {self.modes} modes"

    @classmethod
    def named(
        cls, scheme: str, modes: int, heaters: Sequence[str] = (), internal_modes: int | None = None
    ) -> ChipLayout:
        """Return a scheme of `decompose`, or "mixers": heaters between two unknown mixers.

        ``heaters`` names those of "mixers", which are otherwise h1, h2, … on all arms but one.
        """
        _check_modes(modes)
        if scheme in SCHEMES:
            usual = 2 if scheme == "spatial-internal" else 1
            return cls.of(Layout(scheme, modes, internal_modes or usual))
        if scheme != "mixers":
            raise InputError(f"there is no layout {scheme!r}: use {', '.join(SCHEMES)} or mixers")
        names = list(heaters) or [f"h{arm}" for arm in range(1, modes)]
        if len(names) > modes:
            raise InputError(f"mixers has one layer of {modes} arms, but {len(names)} heaters")
        names += [f"arm{arm + 1}" for arm in range(len(names), modes - 1)]
        first, last = (ChipPart(name, "mixer", tuple(range(modes))) for name in ("first", "last"))
        arms = [ChipPart(name, "phase", (arm,)) for arm, name in enumerate(names)]
        return cls(modes, (first, *arms, last), scheme)

    @classmethod
    def of(cls, layout: Layout) -> ChipLayout:
        """Return the parts of a decomposition's layout."""
        if (size := layout.internal_modes) > 2:
            raise InputError("only phases and waveplates can be set: use 1 or 2 internal modes")
        parts = []
        for name, kind, path, _ in layout.parts:
            paths = 2 if kind == "splitter" else 1
            parts.append(ChipPart(name, kind, tuple(range(path * size, (path + paths) * size))))
        return cls(layout.modes, tuple(parts), layout.scheme)

    @property
    def textbook(self) -> Layout | None:
        """The layout that `decompose` fills, if this is one."""
        if self.scheme not in SCHEMES:
            return None
        return Layout(self.scheme, self.modes, 1 + any(p.kind in PLATES for p in self.parts))

    @cached_property
    def port_phases(self) -> frozenset[str]:
        """The phases between a port and the first part that mixes, where no reading sees them."""
        names = set()
        for direction in (self.parts, self.parts[::-1]):
            mixed: set[int] = set()
            for part in direction:
                if part.kind == "phase" and mixed.isdisjoint(part.modes):
                    names.add(part.name)
                elif part.kind == "crossing" and len(mixed & {*part.modes}) == 1:
                    mixed ^= {*part.modes}
                elif part.kind in ("splitter", "mixer"):
                    mixed |= {*part.modes}
        return frozenset(names)

    @cached_property
    def all_parts(self) -> tuple[ChipPart, ...]:
        """The parts, and a static phase wherever an unheated waveguide's length matters."""
        return self.parts if self.scheme != "custom" else tuple(self._with_static_phases())

    def _with_static_phases(self) -> Iterator[ChipPart]:
        # A phase common to a splitter's inputs moves to its outputs, so the unheated guides of a
        # tree of splitters need no phase. One that closes a loop does.
        group: dict[str, str] = {}
        source: list[str | None] = [None] * self.modes

        def root(name: str) -> str:
            while group[name] != name:
                name = group[name]
            return name

        for part in self.parts:
            if part.kind == "crossing":
                upper, lower = part.modes
                source[upper], source[lower] = source[lower], source[upper]
            elif part.kind == "splitter" and len(part.modes) == 2:
                group[part.name] = part.name
                for mode in part.modes:
                    if (before := source[mode]) and root(before) == root(part.name):
                        yield ChipPart(f"{part.name}_guide{mode + 1}", "phase", (mode,))
                    elif before:
                        group[root(before)] = root(part.name)
                    source[mode] = part.name
            else:
                for mode in part.modes:
                    source[mode] = None
            yield part


def _check_modes(modes: object) -> None:
    if not isinstance(modes, Integral) or not 2 <= int(modes) <= MOST_MODES:
        raise InputError(f"a chip has from 2 to {MOST_MODES} modes, not {modes!r}")


def _problem(part: ChipPart, modes: int) -> str | None:
    count = len(part.modes)
    if part.kind not in KINDS:
        return f"is a {part.kind!r}, which is none of {', '.join(KINDS)}"
    if not all(isinstance(mode, Integral) and 0 <= mode < modes for mode in part.modes):
        return f"is not within the chip's {modes} modes"
    if len(set(part.modes)) < count:
        return "has one mode twice"
    allowed = {"phase": (1, 2), "splitter": (2, 4), "mixer": range(2, modes + 1)}
    if count not in allowed.get(part.kind, (2,)):
        return f"is a {part.kind}, which cannot have {count} mode{'s' * (count != 1)}"
    if not 0 <= part.reflectivity <= 1:
        return f"has a reflectivity of {part.reflectivity}, which is not between 0 and 1"
    return None
