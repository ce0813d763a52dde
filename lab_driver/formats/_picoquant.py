"""The headers of PicoQuant's files: PTU, and the older HT2, HT3, PT2 and PT3."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from lab_driver.errors import InputError
from lab_driver.formats._text import PathLike

MAGICS = (b"PQTTTR", b"HydraHarp\0", b"PicoHarp 300\0", b"TimeHarp 200\0")
PICOHARP, HYDRAHARP_1, LATER = "PicoHarp 300", "HydraHarp 1", "later"

# A record type is 0xVV01MMDD: version, mode and device.
_FAMILIES = {0x00010003: PICOHARP, 0x00010004: HYDRAHARP_1, 0x01010004: LATER} | {
    version | 0x00010000 | device: LATER for version in (0, 0x01000000) for device in (5, 6, 7)
}
_WITH_DATA = (0x4001FFFF, 0x4002FFFF, 0x2001FFFF, 0xFFFFFFFF)
_DOUBLE = 0x20000008
_MOST_HEADER_TAGS = 100_000


@dataclass(frozen=True)
class Header:
    """What is needed to decode a file's records.

    Attributes
    ----------
    mode : {2, 3}
        A T2 record holds a time. A T3 record holds a count of sync pulses, and a delay after it.
    tick_ps : float
        The unit of that time, or the period of those pulses.
    delay_ps : float
        The unit of the delay; 0 in T2.
    records, offset : int
        How many records the header counts, and the byte at which they begin.
    """

    name: str
    family: str
    mode: int
    tick_ps: float
    delay_ps: float
    records: int
    offset: int


def read_header(path: PathLike) -> Header:
    """Return the header of a file in any of these formats."""
    with Path(path).open("rb") as file:
        start = file.read(4096)
        if start.startswith(MAGICS[3]):
            raise InputError(
                f"{path}: a TimeHarp 200 file, whose clock of 100 ns is not tied to its sync, so "
                "it holds no times from which coincidences can be counted"
            )
        read = _hydraharp if start.startswith(MAGICS[1]) else _picoharp
        try:
            header = read(path, start) if start.startswith(MAGICS[1:]) else _ptu(path, file)
        except struct.error:
            raise InputError(f"{path}: cut short within its header") from None
    if not 0 <= header.offset <= Path(path).stat().st_size:
        raise InputError(f"{path}: its header is longer than the file")
    if not 0.1 <= header.tick_ps <= (1e5 if header.mode == 2 else 1e12):
        what = "tick" if header.mode == 2 else "sync period"
        raise InputError(f"{path}: the header gives {header.tick_ps:g} ps, which is no {what}")
    if header.mode == 3 and not 0.1 <= header.delay_ps <= 1e10:
        raise InputError(f"{path}: the header gives {header.delay_ps:g} ps, which is no resolution")
    return header


def _ptu_tags(path: PathLike, file: BinaryIO) -> dict[str, Any]:
    size, tags = Path(path).stat().st_size, dict[str, Any]()
    file.seek(16)
    for _ in range(_MOST_HEADER_TAGS):
        if len(raw := file.read(48)) < 48:
            break
        label, _, kind, value = struct.unpack("<32siIq", raw)
        name = label.partition(b"\0")[0].decode("latin-1")
        if name == "Header_End":
            return tags
        if kind in _WITH_DATA:
            if not 0 <= value <= size:
                raise InputError(f"{path}: the header's {name!r} is longer than the file")
            file.seek(value, 1)
        tags[name] = struct.unpack_from("<d", raw, 40)[0] if kind == _DOUBLE else value
    raise InputError(f"{path}: the PTU header is cut short or damaged: it has no Header_End")


def _ptu(path: PathLike, file: BinaryIO) -> Header:
    tags = _ptu_tags(path, file)

    def needed(name: str) -> Any:
        if name not in tags:
            raise InputError(f"{path}: the PTU header has no {name}")
        return tags[name]

    kind, stated = needed("TTResultFormat_TTTRRecType"), tags.get("Measurement_Mode")
    if not isinstance(kind, int):
        raise InputError(f"{path}: the header's TTResultFormat_TTTRRecType is not a whole number")
    mode, family = (kind >> 8) & 0xFF, _FAMILIES.get(kind & ~0xFF00)
    if mode not in (2, 3) or family is None:
        raise InputError(f"{path}: TTResultFormat_TTTRRecType {kind:#010x} is no known type")
    if stated not in (None, mode):
        raise InputError(
            f"{path}: the header contradicts itself: Measurement_Mode is {stated} (T{stated}), but "
            f"TTResultFormat_TTTRRecType {kind:#010x} is T{mode}"
        )
    # Some programs leave this at 0.
    if (bits := tags.get("TTResultFormat_BitsPerRecord", 0)) not in (0, 32):
        raise InputError(
            f"{path}: the header contradicts itself: TTResultFormat_BitsPerRecord is {bits}, "
            "but its record type has 32"
        )
    tick_ps = needed("MeasDesc_GlobalResolution") * 1e12
    delay_ps = needed("MeasDesc_Resolution") * 1e12 if mode == 3 else 0.0
    records = tags.get("TTResult_NumberOfRecords", 0)
    return Header("PTU", family, mode, tick_ps, delay_ps, records, file.tell())


def _old_version(path: PathLike, start: bytes, mode: int, known: tuple[str, ...]) -> str:
    version = start[16:22].partition(b"\0")[0].decode("latin-1")
    if version not in known:
        raise InputError(f"{path}: its format has the version {version!r}, which is not known")
    if mode not in (2, 3):
        raise InputError(f"{path}: holds histograms, not time tags; record in T2 or T3 mode")
    return version


def _period_ps(path: PathLike, sync_hz: int) -> float:
    if sync_hz <= 0:
        raise InputError(f"{path}: a T3 file without a sync rate, so its pulses have no times")
    return 1e12 / sync_hz


def _hydraharp(path: PathLike, start: bytes) -> Header:
    mode, _, _, delay_ps = struct.unpack_from("<iiid", start, 340)
    first_version = _old_version(path, start, mode, ("1.0", "2.0")) == "1.0"
    (inputs,) = struct.unpack_from("<I", start, 664)
    # Each input has four settings and a rate.
    place = 696 + 20 * inputs
    sync_hz, _, _, image_words, records = struct.unpack_from("<iiiIq", start, place)
    family, offset = HYDRAHARP_1 if first_version else LATER, place + 24 + 4 * image_words
    if mode == 2:
        return Header("HT2", family, 2, 0.5 if first_version else 1.0, 0.0, records, offset)
    return Header("HT3", family, 3, _period_ps(path, sync_hz), delay_ps, records, offset)


def _picoharp(path: PathLike, start: bytes) -> Header:
    (mode,), (delay_ns,) = (
        struct.unpack_from("<i", start, 348),
        struct.unpack_from("<f", start, 584),
    )
    _old_version(path, start, mode, ("2.0",))
    sync_hz, _, _, _, records, image_words = struct.unpack_from("<iiiiII", start, 704)
    offset = 728 + 4 * image_words
    if mode == 2:
        return Header("PT2", PICOHARP, 2, 4.0, 0.0, records, offset)
    delay_ps = float(f"{delay_ns:.6g}") * 1e3
    return Header("PT3", PICOHARP, 3, _period_ps(path, sync_hz), delay_ps, records, offset)
