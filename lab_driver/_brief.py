"""A repr that fits on a screen, for results that hold large arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

_LONGEST_VALUE = 70
_MOST_ITEMS = 8


def brief_repr(self: Any) -> str:
    """Return a dataclass's fields, with the size of each long one in place of its content."""
    values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
    shown = (f"{name}={_brief(value)}" for name, value in values.items() if value is not None)
    return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        few = value.ndim == 1 and len(value) <= _MOST_ITEMS
        return np.array2string(value, precision=4) if few else f"<array {value.shape}>"
    if isinstance(value, float):
        return f"{value:.6g}"
    collection = isinstance(value, tuple | list | Mapping)
    if collection and len(value) > _MOST_ITEMS:
        return f"<{len(value)} items>"
    text = str(value) if hasattr(value, "concise") else repr(value)
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"<{len(value)} items>" if collection else f"<{type(value).__name__}>"
