"""A layout with a setting for each of its parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lab_driver._brief import brief_repr
from lab_driver._types import Matrix
from lab_driver.decomposition._layout import Kind, Layout

RETARDANCE = {"qwp": np.pi / 2, "hwp": np.pi}


class Element(NamedTuple):
    """A part with its setting.

    ``path`` counts from 0, and a splitter joins it to the next. ``setting`` is radians in [0, 2π)
    for a phase, degrees in [0, 180) for a plate, a matrix for "internal", and None for a splitter.
    """

    name: str
    kind: Kind
    path: int
    setting: Any

    def matrix(self, internal_modes: int = 1) -> Matrix:
        """Return what the element does to the modes of its path, or of its two paths."""
        if self.kind == "splitter":
            return np.kron(np.array([[1, 1j], [1j, 1]]) / np.sqrt(2), np.eye(internal_modes))
        if self.kind == "phase":
            return np.exp(1j * self.setting) * np.eye(internal_modes)
        if self.kind == "internal":
            return self.setting
        double, half = 2 * np.radians(self.setting), RETARDANCE[self.kind] / 2
        axis = np.array([[np.cos(double), np.sin(double)], [np.sin(double), -np.cos(double)]])
        return np.cos(half) * np.eye(2) + 1j * np.sin(half) * axis

    def to_json(self) -> dict[str, Any]:
        """Return the element as the command line prints it, with paths counted from 1."""
        if self.kind == "splitter":
            return {"kind": "splitter", "paths": [self.path + 1, self.path + 2], "name": self.name}
        key, value = "radians" if self.kind == "phase" else "degrees", self.setting
        if self.kind == "internal":
            key, value = "matrix", {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return {"kind": self.kind, "path": self.path + 1, key: value, "name": self.name}


@dataclass(frozen=True, eq=False)
class Circuit:
    """The elements that make a unitary.

    Attributes
    ----------
    layout : Layout
    values : sequence
        The setting of each part of the layout that is not a splitter.
    unitary : ndarray
        The matrix that was decomposed.
    distance : float
        The Frobenius distance from the matrix given to ``unitary``, the nearest unitary.
    """

    layout: Layout
    values: Sequence[Any]
    unitary: Matrix
    distance: float = 0.0

    __repr__ = brief_repr

    @cached_property
    def elements(self) -> list[Element]:
        """The elements in the order in which light meets them."""
        values, (names, kinds, paths, _) = iter(self.values), self.layout._columns()
        settings = [None if kind == "splitter" else next(values) for kind in kinds]
        return list(map(Element._make, zip(names, kinds, paths, settings, strict=True)))

    @property
    def settings(self) -> dict[str, Any]:
        """Each adjustable element's setting, by name."""
        return {each.name: each.setting for each in self.elements if each.kind != "splitter"}

    def matrix(self) -> Matrix:
        """Multiply the elements."""
        size = self.layout.internal_modes
        product = np.eye(self.layout.modes, dtype=complex)
        splitter = Element("", "splitter", 0, None).matrix(size)
        for element in self.elements:
            block = splitter if element.kind == "splitter" else element.matrix(size)
            rows = product[element.path * size :][: len(block)]
            rows[:] = block @ rows
        return product

    def to_json(self) -> dict[str, Any]:
        """Return the circuit, and its count of parts beside the other schemes', as plain data."""
        return {
            "version": 1,
            "scheme": self.layout.scheme,
            "modes": self.layout.modes,
            "internal_modes": int(self.layout.internal_modes),
            "distance_to_unitary": self.distance,
            "parts": [
                {"scheme": other.scheme, "internal_modes": other.internal_modes}
                | other.count_parts()
                for other in self.layout.alternatives()
            ],
            "elements": [element.to_json() for element in self.elements],
        }
