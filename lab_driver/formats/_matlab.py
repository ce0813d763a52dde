"""The numeric arrays of a MATLAB file of version 5 to 7."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError
from lab_driver.formats._text import shown
from lab_driver.formats._workbook import MAX_UNPACKED_BYTES, check_unpacked_size, damage_reported

_MAT_TYPES = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_MAT_ARRAY, _MAT_COMPRESSED, _MAT_NUMERIC_CLASSES = 14, 15, range(6, 16)


def read_mat(path: Path, start: bytes, name: str | None) -> Any:
    """Return the variable of that name, or else the only matrix."""
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: a MATLAB 7.3 file; save it with save(..., '-v7')")
    with damage_reported(path, "MATLAB file"):
        found = dict(_mat_variables(path, path.read_bytes()))
    matrices = [key for key, value in found.items() if value.ndim == 2 and min(value.shape) > 1]
    chosen = [name] if name else matrices or list(found)
    if "matrix" in chosen and "lab_driver_format_version" in found:
        chosen = ["matrix"]
    if len(chosen) > 1 and "unitary" in chosen:
        chosen = ["unitary"]
    if len(chosen) != 1 or chosen[0] not in found:
        names = ", ".join(map(shown, found)) or "none"
        raise InputError(f"{path}: its matrices are {names}; choose one with --sheet")
    return found[chosen[0]]


def _mat_elements(data: bytes, order: str) -> list[tuple[int, bytes]]:
    elements, place = [], 0
    while place + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        start, step = place + 8, 8 + (size if kind == _MAT_COMPRESSED else -(-size // 8) * 8)
        if kind >> 16:
            kind, size, start, step = kind & 0xFFFF, kind >> 16, place + 4, 8
        if start + size > len(data):
            raise ValueError("it is cut short")
        elements.append((kind, data[start : start + size]))
        place += step
    return elements


def _mat_variables(path: Path, data: bytes) -> list[tuple[str, NDArray[Any]]]:
    """Return the numeric arrays. SciPy's reader is not used, since damage can crash it."""
    order, found = "<" if data[126:128] == b"IM" else ">", []
    for kind, body in _mat_elements(data[128:], order):
        if kind == _MAT_COMPRESSED:
            body = zlib.decompressobj().decompress(body, MAX_UNPACKED_BYTES + 1)
            check_unpacked_size(path, len(body))
            kind, body = _mat_elements(body, order)[0]
        if (
            kind == _MAT_ARRAY
            and struct.unpack_from(f"{order}I", body, 8)[0] & 0xFF in _MAT_NUMERIC_CLASSES
        ):
            _, (_, shape), (_, name), *parts = _mat_elements(body, order)
            real, *imaginary = (np.frombuffer(raw, order + _MAT_TYPES[code]) for code, raw in parts)
            values = real + 1j * imaginary[0] if imaginary else real
            dimensions = np.frombuffer(shape, f"{order}i")
            found.append((name.decode("latin-1"), values.reshape(dimensions, order="F")))
    return found
