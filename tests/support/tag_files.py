"""Files of time tags, packed from the makers' layouts."""

import struct

TAGS = [(1000 + 30_000_000 * k + k % 3, 1 + k % 3) for k in range(40)]


# Sync pulse, delay after it in steps of 16 ps, and channel.
PULSES = [(700 * k + 30_000 * (k // 9) ** 2, 37 * k % 700, 1 + k % 3) for k in range(40)]
SYNC_HZ = 79_919_520


def t2_words(tags=TAGS, device="later"):
    """Records for times in ticks. Only later devices count several overflows in one record."""
    period = {"later": 2**25, "first": 33_552_000, "picoharp": 210_698_240}[device]
    words, rounds = [], 0
    for time, channel in tags:
        more, rounds = time // period - rounds, time // period
        if device == "picoharp":
            words += [15 << 28] * more + [channel << 28 | time % period]
        else:
            words += [127 << 25 | more] * (more > 0) if device == "later" else [127 << 25] * more
            words.append((channel - 1) << 25 | time % period)
    return words


def t3_words(pulses=PULSES, device="later"):
    """Records for photons, each followed by a marker."""
    period, words, rounds = 2**16 if device == "picoharp" else 2**10, [], 0
    for pulse, delay, channel in pulses:
        more, rounds, pulse = pulse // period - rounds, pulse // period, pulse % period
        if device == "picoharp":
            words += [15 << 28] * more + [channel << 28 | delay << 16 | pulse, 0xF002 << 16 | pulse]
        else:
            words += [127 << 25 | more] * (more > 0) if device == "later" else [127 << 25] * more
            words += [(channel - 1) << 25 | delay << 10 | pulse, 66 << 25 | pulse]
    return words


def packed(words):
    return struct.pack(f"<{len(words)}I", *words)


def _old_start(maker, version):
    return struct.pack("<16s6s18s12s18s2s256s", maker, version, b"", b"", b"", b"\r\n", b"")


def hydraharp(mode, version=b"2.0", sync_hz=SYNC_HZ, inputs=4):
    """An HT2 or HT3 file, field by field."""
    device = "later" if version == b"2.0" else "first"
    words = (t2_words if mode == 2 else t3_words)(device=device)
    measurement = struct.pack("<6id", 0, 32, 0, mode, 0, 4, 16.0)
    display = bytes(4 * 10 + 8 * 8 + 3 * 12 + 4 * 4 + 20)
    hardware = struct.pack("<16s8s2i80sdq8i", b"", b"", 0, 0, b"", 1.0, 15, inputs, *[0] * 7)
    stream = struct.pack("<4iq", sync_hz, 0, 0, 0, len(words))
    parts = [measurement, display, hardware, bytes(20 * inputs), stream, packed(words)]
    return _old_start(b"HydraHarp", version) + b"".join(parts)


def picoharp(mode):
    """A PT2 or PT3 file, field by field, with two words of an image's header."""
    words = (t2_words if mode == 2 else t3_words)(device="picoharp")
    measurement = struct.pack("<18i", 0, 32, 4, 1, 0, mode, *[0] * 12)
    display = bytes(8 * 8 + 3 * 12 + 4 * 4 + 20)
    board = struct.pack("<16s8s6if26i", b"", b"", *[0] * 6, 0.016, *[0] * 26)
    stream = struct.pack("<9i", 0, 0, 0, SYNC_HZ, 0, 0, 0, len(words), 2)
    parts = [measurement, display, board, stream, bytes(8), packed(words)]
    return _old_start(b"PicoHarp 300", b"2.0") + b"".join(parts)


def ptu_t3(kind=0x01010304, device="later"):
    return ptu(
        words=t3_words(device=device),
        TTResultFormat_TTTRRecType=kind,
        Measurement_Mode=3,
        MeasDesc_GlobalResolution=1 / SYNC_HZ,
        MeasDesc_Resolution=16e-12,
        TTResultFormat_BitsPerRecord=32,
    )


def ptu(tags=TAGS, words=None, **header):
    words = t2_words(tags) if words is None else words
    fields = {
        "TTResultFormat_TTTRRecType": 0x01010204,
        "Measurement_Mode": 2,
        "MeasDesc_GlobalResolution": 1e-12,
        "TTResult_NumberOfRecords": len(words),
        **header,
        "Header_End": 0,
    }
    entries = [
        struct.pack("<32siId", name.encode(), -1, 0x20000008, value)
        if isinstance(value, float)
        else struct.pack("<32siIq", name.encode(), -1, 0x10000008, value)
        for name, value in fields.items()
    ]
    return b"".join([b"PQTTTR\0\0" + b"1.0.00\0\0", *entries, packed(words)])


def qutag(tags=TAGS):
    return bytes.fromhex("87b391fa").ljust(40, b"\0") + b"".join(
        struct.pack("<qh", *t) for t in tags
    )


def swabian(tags=TAGS, kind=0):
    return b"".join(struct.pack("<BBHiq", kind, 0, 0, channel, time) for time, channel in tags)


def s15(tags=TAGS):
    return b"".join(struct.pack("<Q", t * 256 // 1000 << 10 | 1 << c - 1) for t, c in tags)
