"""PicoQuant's PTU files, in T2 mode. The sync input is channel 0, and the others count from 1."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from lab_driver.errors import InputError
from lab_driver.formats._tag_records import Tags, records, warn_cut_short
from lab_driver.formats._text import PathLike

MAGIC = b"PQTTTR"
_PICOHARP, _HYDRAHARP_1 = 0x00010203, 0x00010204
_LATER = (0x01010204, 0x00010205, 0x00010206, 0x00010207, 0x01010205, 0x01010206, 0x01010207)
_WITH_DATA = (0x4001FFFF, 0x4002FFFF, 0x2001FFFF, 0xFFFFFFFF)
_DOUBLE = 0x20000008
_MOST_HEADER_TAGS = 100_000


def _read_header(path: PathLike) -> tuple[dict[str, Any], int]:
    size, header = Path(path).stat().st_size, dict[str, Any]()
    with Path(path).open("rb") as file:
        file.seek(16)
        for _ in range(_MOST_HEADER_TAGS):
            if len(raw := file.read(48)) < 48:
                break
            label, _, kind, value = struct.unpack("<32siIq", raw)
            name = label.partition(b"\0")[0].decode("latin-1")
            if name == "Header_End":
                return header, file.tell()
            if kind in _WITH_DATA:
                if not 0 <= value <= size:
                    raise InputError(f"{path}: the header's {name!r} is longer than the file")
                file.seek(value, 1)
            header[name] = struct.unpack_from("<d", raw, 40)[0] if kind == _DOUBLE else value
    raise InputError(f"{path}: the PTU header is cut short or damaged: it has no Header_End")


def _check_header(path: PathLike, header: dict[str, Any]) -> tuple[int, Fraction]:
    """Return the record type, and the tick in ps."""
    for name in ("TTResultFormat_TTTRRecType", "MeasDesc_GlobalResolution"):
        if name not in header:
            raise InputError(f"{path}: the PTU header has no {name}")
    kind, mode = header["TTResultFormat_TTTRRecType"], header.get("Measurement_Mode")
    if not isinstance(kind, int):
        raise InputError(f"{path}: the header's TTResultFormat_TTTRRecType is not a whole number")
    own_mode = (kind >> 8) & 0xFF
    if own_mode in (2, 3) and mode not in (None, own_mode):
        raise InputError(
            f"{path}: the header contradicts itself: Measurement_Mode is {mode} (T{mode}), but "
            f"TTResultFormat_TTTRRecType {kind:#010x} is T{own_mode}"
        )
    if own_mode == 3:
        raise InputError(f"{path}: a T3 file; only T2 files hold absolute times, so record in T2")
    if kind not in (_PICOHARP, _HYDRAHARP_1, *_LATER):
        raise InputError(f"{path}: TTResultFormat_TTTRRecType {kind:#010x} is no known T2 type")
    if (bits := header.get("TTResultFormat_BitsPerRecord", 32)) != 32:
        raise InputError(
            f"{path}: the header contradicts itself: TTResultFormat_BitsPerRecord is {bits}, "
            "but its record type has 32"
        )
    tick_s = header["MeasDesc_GlobalResolution"]
    if not 1e-13 <= tick_s <= 1e-7:
        raise InputError(f"{path}: MeasDesc_GlobalResolution is {tick_s} s, which is no tick")
    return kind, Fraction(tick_s * 1e12).limit_denominator(4096)


def read_ptu(path: PathLike) -> Iterator[Tags]:
    """Yield the tags of a T2 file."""
    header, offset = _read_header(path)
    kind, tick = _check_header(path, header)
    stated = header.get("TTResult_NumberOfRecords", 0)
    present = (Path(path).stat().st_size - offset) // 4
    if not stated >= 0 or 0 < stated < present:
        raise InputError(
            f"{path}: the header contradicts the file: TTResult_NumberOfRecords is {stated}, "
            f"but there are {present}"
        )
    if stated != present:
        warn_cut_short(path, f"its header counts {stated} records, and it holds {present}")
    base = 0
    for words in records(path, "<u4", offset):
        if kind == _PICOHARP:
            channels, ticks = (words >> 28).astype(np.uint8), (words & 0x0FFFFFFF).astype(np.int64)
            photon = channels != 15
            wraps = 210698240 * (~photon & (ticks & 15 == 0))
        else:
            top, ticks = (words >> 25).astype(np.uint8), (words & 0x01FFFFFF).astype(np.int64)
            channels, photon = np.where(top == 64, 0, top + 1).astype(np.uint8), top <= 64
            wraps = (top == 127) * (33552000 if kind == _HYDRAHARP_1 else ticks.clip(1) << 25)
        if (base + wraps.sum(dtype=float) + 2**28) * max(float(tick), 1) >= 2**62:
            raise InputError(f"{path}: its overflow records add up to over 2^62 ps; it is damaged")
        carried = base + np.cumsum(wraps)
        base = int(carried[-1])
        ticks = (ticks + carried)[photon]
        whole, part = np.divmod(ticks, tick.denominator) if tick.denominator > 1 else (ticks, 0)
        yield whole * tick.numerator + part * tick.numerator // tick.denominator, channels[photon]
