import bisect
import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver import timetags
from lab_driver.errors import InputError
from lab_driver.timetags import PatternCounter, _counter, count_patterns


def brute_force(times, channels, window):
    tags = sorted(zip(map(int, times), map(int, channels), strict=True))
    pairs, patterns, opened = Counter(), [], None
    for index, (time, channel) in enumerate(tags):
        for _, other in tags[index + 1 : bisect.bisect(tags, (time + window + 1,))]:
            pairs[min(channel, other), max(channel, other)] += other != channel
        if opened is None or time - opened > window:
            opened = time
            patterns.append(set())
        patterns[-1].add(channel)
    return Counter(c for _, c in tags), +pairs, Counter(tuple(sorted(p)) for p in patterns)


def counted(times, channels, window, cuts=(), **options):
    counter = PatternCounter(window, **options)
    for part in zip(np.split(times, cuts), np.split(channels, cuts), strict=True):
        counter.feed(*part)
    tally = counter.finish()
    numbered = itertools.combinations(enumerate(tally.channels), 2)
    pairs = Counter({(a, b): tally.pairs[i, j] for (i, a), (j, b) in numbered})
    return dict(zip(tally.channels, tally.singles, strict=True)), +pairs, dict(tally.patterns)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 40), st.integers(-5, 0), st.integers(-2, 4)), max_size=200),
    st.sampled_from([0, -(2**60), 2**60]),
    st.integers(0, 30),
    st.dictionaries(st.integers(-2, 4), st.integers(-90, 90)),
    st.lists(st.integers(0, 200), max_size=8).map(sorted),
    st.sampled_from([1, 3, 64, 1000]),
)
def test_any_stream_cut_anywhere_equals_brute_force(tags, origin, window, delays, cuts, block):
    steps, jitter, channels = np.array(tags, dtype=np.int64).reshape(-1, 3).T
    times = origin + np.cumsum(steps) + jitter
    expected = brute_force(
        [t + delays.get(c, 0) for t, c in zip(times, channels, strict=True)], channels, window
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_counter, "_BLOCK", block)
        patch.setattr(_counter, "_MERGE_AFTER", block)
        assert (
            counted(times, channels, window, cuts, delays_ps=delays, max_disorder_ps=5) == expected
        )


@pytest.mark.parametrize(
    ("tags", "span", "window"), [(150_000, 10**12, 4 * 10**6), (4000, 10**4, 300)]
)
def test_long_and_crowded_streams_on_64_channels(tags, span, window):
    rng = np.random.default_rng(0)
    times, channels = (
        np.sort(rng.integers(span, size=tags)),
        rng.integers(64, size=tags, dtype=np.uint8),
    )
    delays = rng.integers(span // 50, size=64)
    found = counted(
        times, channels, window, [tags // 3], delays_ps=dict(enumerate(delays.tolist()))
    )
    assert found == brute_force(times + delays[channels], channels, window)


@pytest.mark.parametrize("channels", [[1, 2, 3], [2, 1, 3]])
def test_ties_in_either_order_and_the_inclusive_edge(channels):
    assert count_patterns([2**60, 2**60, 2**60 + 10], channels, 10) == {(1, 2, 3): 1}
    assert count_patterns([2**60, 2**60, 2**60 + 11], channels, 10) == {(1, 2): 1, (3,): 1}


@pytest.mark.parametrize("cut", range(5))
def test_slight_disorder_is_put_right_and_more_is_refused(cut):
    times, channels = np.array([100, 300, 290, 500]), np.array([1, 2, 3, 4])
    assert counted(times, channels, 195, [cut], max_disorder_ps=10)[2] == {
        (1, 3): 1,
        (2,): 1,
        (4,): 1,
    }
    with pytest.raises(InputError, match="tag 3 is out of order: it is 10 ps earlier"):
        counted(times, channels, 195, [cut], max_disorder_ps=9)


def test_unlisted_channels_are_passed_over():
    counter = PatternCounter(10, [3, 1])
    counter.feed([0, 1, 2, 50], [1, 2, 3, 3])
    tally = counter.finish()
    assert (tally.channels, tally.singles.tolist(), tally.patterns) == (
        (3, 1),
        [2, 1],
        {(1, 3): 1, (3,): 1},
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], [1, 2], 5), "floats lose ticks"),
        (([1, 2], [1], 5), "one length"),
        (([1, 2], [1, 2], -1), "the window"),
        (([1, 2], [1, 2], 0.5), "the window"),
        ((range(65), range(65), 5), "limit of 64"),
        (([1, 2], [1, 70000], 5), "beyond"),
        (([2**62 + 1], [1], 5), "beyond"),
        (([10**10, 0], [1, 2], 5), "out of order"),
    ],
)
def test_bad_tags_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        count_patterns(*arguments)


def correlated(delays, jitter=60, period=None):
    rng = np.random.default_rng(1)
    births = rng.integers(10**10, size=40_000)
    births = births // period * period if period else births
    channels = np.array([rng.permutation(len(delays))[:2] for _ in births])
    times = (
        births[:, None]
        + np.array(delays)[channels]
        + rng.normal(0, jitter, channels.shape).astype(int)
    )
    order = times.ravel().argsort()
    return times.ravel()[order], channels.ravel()[order]


@pytest.mark.parametrize("period", [None, 12_500])
def test_cable_delays_and_a_window_are_found(period):
    times, channels = correlated([0, 31_000, -7_450, 800], period=period)
    found = timetags.find_delays(np.r_[times, times[-1] + 10**7], np.r_[channels, 9])
    assert [found.delays_ps[k] for k in range(4)] == pytest.approx(
        [0, -31_000, 7_450, -800], abs=15
    )
    assert found.unaligned == (9,)
    assert 250 < found.window_ps < 700


def test_histograms_and_accidentals():
    times, channels = correlated([0, 500])
    edges, counts = timetags.delay_histogram(times[:3000], channels[:3000], 0, 1, 10**6, 250)
    a, b = (times[:3000][channels[:3000] == k] for k in (0, 1))
    assert (counts == np.histogram((b[:, None] - a).ravel() + 0.5, edges)[0]).all()
    chance = 40_000**2 * 2001 / 10**10
    assert timetags.accidentals(times, channels, 1000, 50_000)[0, 1] == pytest.approx(
        chance, abs=4 * chance**0.5
    )
