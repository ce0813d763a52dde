"""A chip's own parts in order: a layout file, and the same list within a chip file."""

from __future__ import annotations

import tomllib
from collections import Counter
from typing import Any

from lab_driver.chips import ChipLayout, ChipPart
from lab_driver.chips._internal import SCHEMES
from lab_driver.errors import InputError
from lab_driver.formats._text import PathLike, read_text

LAYOUT_VERSION = 1
_PART_KEYS = ("kind", "modes", "name", "reflectivity")


def read_chip_layout(path: PathLike) -> ChipLayout:
    """Read a TOML file of ``modes`` and ``parts``, in the order in which light meets them.

    A part has a ``kind`` and its ``modes``, counted from 1. A phase has the ``name`` of its heater,
    and a splitter may have a nominal ``reflectivity``.

    Returns
    -------
    ChipLayout
        For `lab_driver.chips.learn`. Its modes count from 0.

    Examples
    --------
    >>> from pathlib import Path
    >>> parts = '{kind="phase", modes=[1], name="top"}, {kind="splitter", modes=[1, 2]}'
    >>> _ = Path("layout.toml").write_text(f"modes = 2\\nparts = [{parts}]")
    >>> [part.modes for part in read_chip_layout("layout.toml").parts]
    [(0,), (0, 1)]
    """
    try:
        content = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if odd := sorted({*content} - {"version", "modes", "parts"}):
        raise InputError(f"{path}: a layout has modes and parts, and no key {odd[0]!r}")
    if (version := content.get("version", LAYOUT_VERSION)) != LAYOUT_VERSION:
        raise InputError(f"{path}: version {version!r}, but this release reads {LAYOUT_VERSION}")
    return layout_from_json(content, f"{path}")


def layout_to_json(layout: ChipLayout) -> dict[str, Any]:
    """Return a layout as plain data, with modes counted from 1."""
    content: dict[str, Any] = {"scheme": layout.scheme, "modes": layout.modes}
    if layout.scheme == "spatial-internal":
        content["internal_modes"] = layout.textbook and layout.textbook.internal_modes
    if layout.scheme not in SCHEMES:
        content["parts"] = [
            part._asdict() | {"modes": [int(mode) + 1 for mode in part.modes]}
            for part in layout.parts
        ]
    return content


def layout_from_json(content: Any, place: str) -> ChipLayout:
    """Return the layout in plain data; ``place`` begins any message."""
    try:
        if not isinstance(content, dict):
            raise InputError("the layout is missing")
        scheme, modes = content.get("scheme", "custom"), content.get("modes")
        if scheme in SCHEMES:
            return ChipLayout.named(scheme, modes, internal_modes=content.get("internal_modes"))  # type: ignore[arg-type]
        if scheme not in ("custom", "mixers"):
            raise InputError(f"there is no scheme {scheme!r}")
        if not isinstance(parts := content.get("parts"), list):
            raise InputError("parts must be a list of tables")
        seen: Counter[str] = Counter()
        found = tuple(_part(each, number, seen) for number, each in enumerate(parts, 1))
        return ChipLayout(modes, found, scheme)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _part(content: Any, number: int, seen: Counter[str]) -> ChipPart:
    if not isinstance(content, dict) or not isinstance(kind := content.get("kind"), str):
        raise InputError(f"part {number} needs a kind and its modes")
    if odd := sorted({*content} - {*_PART_KEYS}):
        raise InputError(f"part {number} has {odd[0]!r}, which is none of {', '.join(_PART_KEYS)}")
    seen[kind] += 1
    modes, reflectivity = content.get("modes"), content.get("reflectivity", 0.5)
    modes = modes if isinstance(modes, list) else [modes]
    if any(type(mode) is not int for mode in modes):
        raise InputError(f"part {number}: modes must be whole numbers, such as [1, 2]")
    if type(reflectivity) not in (int, float):
        raise InputError(f"part {number}: the reflectivity must be a number")
    if not isinstance(name := content.get("name", f"{kind}{seen[kind]}"), str) or not name:
        raise InputError(f"part {number}: the name must be text")
    return ChipPart(name, kind, tuple(mode - 1 for mode in modes), reflectivity)
