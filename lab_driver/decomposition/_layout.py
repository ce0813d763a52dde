"""Which parts a scheme needs, and where. Nothing here depends on the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError

SCHEMES = ("reck", "clements", "spatial-internal")
Kind = Literal["splitter", "phase", "qwp", "hwp", "internal"]


class Part(NamedTuple):
    """A place in a layout.

    A splitter joins ``path`` and ``path + 1``, counted from 0. A ``fixed`` part has the same
    setting for every matrix.
    """

    name: str
    kind: Kind
    path: int
    fixed: bool = False


@dataclass(frozen=True)
class Layout:
    """The parts that make every unitary of one size by one scheme.

    Each cell joins two neighbouring paths. Light meets an internal unitary on each of them, a
    balanced splitter, a diagonal one on the upper arm, and a second splitter. After the cells, each
    path has one more internal unitary. Without internal modes these are phases, and a cell is a
    Mach-Zehnder interferometer.
    """

    scheme: str
    modes: int
    internal_modes: int = 1

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(f"there is no scheme {self.scheme!r}: use {', '.join(SCHEMES)}")
        for what, count in (("modes", self.modes), ("internal modes", self.internal_modes)):
            if not isinstance(count, Integral) or count < 1:
                raise InputError(f"the number of {what} must be 1, 2, 3, ..., not {count!r}")
        if self.internal_modes > 1 and self.scheme != "spatial-internal":
            raise InputError(
                f"a {self.scheme} mesh has no internal modes: use the scheme spatial-internal"
            )
        if self.modes % self.internal_modes:
            divisors = [str(k) for k in range(1, self.modes + 1) if self.modes % k == 0]
            raise InputError(
                f"{self.modes} modes do not divide into paths of {self.internal_modes} internal "
                f"modes; these do: {', '.join(divisors)}"
            )

    def __str__(self) -> str:
        size = f"{self.modes} mode{'s' * (self.modes > 1)}"
        if self.scheme == "spatial-internal":
            size = f"{self.paths} path{'s' * (self.paths > 1)} × {self.internal_modes} internal"
        return f"{self.scheme}, {size}"

    @property
    def paths(self) -> int:
        """The number of spatial modes."""
        return self.modes // self.internal_modes

    @cached_property
    def cells(self) -> NDArray[np.int64]:
        """The column and the upper path of each cell, in the order in which light meets them."""
        n = self.paths
        if self.scheme == "clements":
            column, upper = np.indices((n, n - 1))
            present = (column + upper) % 2 == 0
        else:
            column, upper = np.indices((max(2 * n - 3, 0), n - 1))
            present = ((column + upper) % 2 == 0) & (upper <= column)
            present &= column + upper <= 2 * n - 4
        return np.column_stack([column[present], upper[present]])

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Every part, in the order in which light meets them."""
        return tuple(map(Part, *self._columns()))

    def _columns(self) -> tuple[list[str], list[Kind], list[int], list[bool]]:
        """Return each field of the parts as a list, which a large mesh builds far faster."""
        cell = [
            *self._internal("_upper", 0, phase="_phi"),
            *self._internal("_lower", 1, phase=None),
            Part("_split", "splitter", 0, True),
            *self._internal("_arm", 0, phase="_theta", diagonal=True),
            Part("_join", "splitter", 0, True),
        ]
        names, kinds, paths, fixed = [], [], [], []
        for prefix, pattern, places in (
            ("c", cell, self.cells[:, 1]),
            ("out", list(self._internal("", 0, phase="_phase")), np.arange(self.paths)),
        ):
            stems = [f"{prefix}{number + 1}" for number in range(len(places))]
            endings = [part.name for part in pattern]
            names += [stem + ending for stem in stems for ending in endings]
            kinds += [part.kind for part in pattern] * len(places)
            paths += np.add.outer(places, [part.path for part in pattern]).ravel().tolist()
            fixed += [part.fixed for part in pattern] * len(places)
        return names, kinds, paths, fixed

    def _internal(
        self, name: str, path: int, phase: str | None, diagonal: bool = False
    ) -> Iterator[Part]:
        if self.internal_modes > 2:
            yield Part(name, "internal", path)
            return
        if self.internal_modes == 2:
            yield Part(f"{name}_q1", "qwp", path, diagonal)
            yield Part(f"{name}_h", "hwp", path)
            yield Part(f"{name}_q2", "qwp", path, diagonal)
        if phase:
            yield Part(phase, "phase", path)

    @cached_property
    def port_phases(self) -> frozenset[str]:
        """The phases between a port and its first splitter, where counts cannot see them."""
        names = set()
        for direction in (self.parts, self.parts[::-1]):
            mixed: set[int] = set()
            for part in direction:
                if part.kind == "splitter":
                    mixed |= {part.path, part.path + 1}
                elif part.kind == "phase" and part.path not in mixed:
                    names.add(part.name)
        return frozenset(names)

    def count_parts(self) -> dict[str, int]:
        """Return the number of parts of each kind, and the most splitters on a photon's way."""
        n, k = self.paths, self.internal_modes
        cells = n * (n - 1) // 2
        internals = 3 * cells + n
        return {
            "paths": n,
            "splitters": 2 * cells,
            "phases": n * n if k <= 2 else 0,
            "waveplates": 3 * internals if k == 2 else 0,
            "internal": internals if k > 2 else 0,
            "depth": 2 * (int(self.cells[-1, 0]) + 1) if cells else 0,
        }

    def alternatives(self) -> list[Layout]:
        """Return this layout among the others for as many modes."""
        internal = {self.internal_modes} if self.scheme == "spatial-internal" else set()
        internal |= {next((k for k in range(2, self.modes + 1) if self.modes % k == 0), 1)}
        return [
            Layout("reck", self.modes),
            Layout("clements", self.modes),
            *(Layout("spatial-internal", self.modes, k) for k in sorted(internal)),
        ]
