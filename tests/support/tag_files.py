"""Files of time tags, packed from the makers' layouts."""

import struct

TAGS = [(1000 + 30_000_000 * k + k % 3, 1 + k % 3) for k in range(40)]


def ptu(tags=TAGS, **header):
    words, wraps = [], 0
    for time, channel in tags:
        if (more := (time >> 25) - wraps) > 0:
            words, wraps = [*words, 127 << 25 | more], wraps + more
        words.append((channel - 1) << 25 | time % 2**25)
    fields = {
        "TTResultFormat_TTTRRecType": 0x01010204,
        "Measurement_Mode": 2,
        "MeasDesc_GlobalResolution": 1e-12,
        "TTResult_NumberOfRecords": len(words),
        **header,
        "Header_End": 0,
    }
    packed = [
        struct.pack("<32siId", name.encode(), -1, 0x20000008, value)
        if isinstance(value, float)
        else struct.pack("<32siIq", name.encode(), -1, 0x10000008, value)
        for name, value in fields.items()
    ]
    return b"".join(
        [b"PQTTTR\0\0" + b"1.0.00\0\0", *packed, struct.pack(f"<{len(words)}I", *words)]
    )


def qutag(tags=TAGS):
    return bytes.fromhex("87b391fa").ljust(40, b"\0") + b"".join(
        struct.pack("<qh", *t) for t in tags
    )


def swabian(tags=TAGS, kind=0):
    return b"".join(struct.pack("<BBHiq", kind, 0, 0, channel, time) for time, channel in tags)


def s15(tags=TAGS):
    return b"".join(struct.pack("<Q", t * 256 // 1000 << 10 | 1 << c - 1) for t, c in tags)
