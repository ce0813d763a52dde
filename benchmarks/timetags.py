"""Counting every pattern, beside tangy counting one four-fold."""

import os
import resource
import tempfile

import _harness
import numpy as np

from lab_driver.timetags import PatternCounter, count_patterns

TAGS, SECOND, WINDOW = 10**7, 10**12, 1000


def stream(channels):
    """70 % background, 20 % in pairs and 10 % in four-folds, with 50 ps of jitter."""
    rng = np.random.default_rng(0)
    times, names = [], []
    for size, share in ((1, 0.7), (2, 0.2), (4, 0.1)):
        events = int(TAGS * share) // size
        start = rng.integers(1000, SECOND - 1000, (events, 1))
        times.append(start + rng.normal(0, 50, (events, size)).astype(np.int64))
        shuffled = rng.random((events, channels), dtype=np.float32).argsort() if size > 1 else None
        names.append(rng.integers(channels, size=(events, 1)) if size == 1 else shuffled[:, :size])
    times, names = (np.concatenate([part.ravel() for part in parts]) for parts in (times, names))
    order = times.argsort()
    return times[order], names[order].astype(np.uint8)


def rate(work):
    return TAGS / _harness.cpu_seconds(work, repeats=9) / 1e6


def tangy_rate(times, names):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CONFIG_HOME"] = folder
        import tangy

        kind = tangy.TangyBufferType.Standard
        buffer = tangy.TangyBuffer(f"benchmark{os.getpid()}", 1e-12, 1.0, 16, TAGS + 1, kind)
        buffer.push(names, times.astype(np.uint64))
        return rate(lambda: buffer.coincidence_count(buffer.time_in_buffer(), 1e-9, [0, 1, 2, 3]))


def chunked_rate(times, names):
    delays = np.random.default_rng(1).integers(0, 20_000, 64)
    late = times + delays[names]
    order = late.argsort(kind="stable")
    late, names = late[order], names[order]

    def work():
        counter = PatternCounter(WINDOW, delays_ps=dict(enumerate((-delays).tolist())))
        for start in range(0, TAGS, 100_000):
            counter.feed(late[start : start + 100_000], names[start : start + 100_000])
        counter.finish()

    return rate(work)


def resident_mb():
    with open("/proc/self/statm") as file:  # noqa: PTH123
        return int(file.read().split()[1]) * resource.getpagesize() / 1e6


def memory_rows(times, names):
    counter, rows, times = PatternCounter(WINDOW), [], times.copy()
    for second in range(1, 101):
        counter.feed(times, names)
        times += SECOND
        if second in (1, 10, 100):
            rows.append([f"{second * TAGS:.0e}", f"{resident_mb():.0f}"])
    assert counter.finish().singles.sum() == 100 * TAGS
    return rows


def speed_row(channels, peer):
    times, names = streams[channels]
    whole = rate(lambda: count_patterns(times, names, WINDOW))
    limit = rate(lambda: (times.sum(), names.view(np.uint64).sum()))
    patterns = len(count_patterns(times, names, WINDOW))
    figures = (f"{whole:.0f}", f"{whole / peer:.1f}", f"{chunked_rate(times, names):.0f}")
    return [channels, patterns, *figures, f"{limit:.0f}"]


if __name__ == "__main__":
    streams = {channels: stream(channels) for channels in (16, 64)}
    peer = tangy_rate(*streams[16])
    header = ["channels", "distinct patterns", "Mtags/s", "times tangy"]
    header += ["with delays and chunks, Mtags/s", "memory limit, Mtags/s"]
    _harness.publish(
        __file__,
        "Counting time tags",
        "10⁷ sorted tags in 1 s: 70 % background, 20 % in pairs and 10 % in four-folds, with 50 ps "
        "of jitter and a window of 1 ns. One core. We count the singles, all pairs and every "
        f"pattern. tangy 0.9.2 counts one four-fold of the 16-channel stream at "
        f"{peer:.0f} Mtags/s.",
        _harness.table(header, [speed_row(channels, peer) for channels in streams]),
        "The delays are up to 20 ns and the chunks 10⁵ tags. The memory limit is the rate of "
        "summing both arrays. The patterns' tuples are built on first use, which is not timed.",
        "## Memory",
        "The 64-channel stream, fed again and again. The process also holds the test streams.",
        _harness.table(["tags counted", "resident MB"], memory_rows(*streams[64])),
    )
