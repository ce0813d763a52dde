"""Merged streams and files counted in parts give the counts of one plain pass."""

import numpy as np
import pytest
import tag_files
from hypothesis import given
from hypothesis import strategies as st

from lab_driver.errors import InputError
from lab_driver.formats import _rows
from lab_driver.offline import _count, count_files
from lab_driver.timetags import PatternCounter
from lab_driver.timetags._streams import count_in_parts, merged


def plain(tally):
    return tally.channels, tally.singles.tolist(), tally.pairs.tolist(), dict(tally.patterns)


def stream(size, seed=0, jitter=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.integers(3000, size=size)) + rng.integers(jitter + 1, size=size)
    return times, rng.integers(1, 5, size)


@given(st.integers(0, 999), st.integers(0, 4000), st.integers(0, 5000), st.integers(2, 5))
def test_parts_give_the_same_counts_or_none(seed, window, jitter, parts):
    times, channels = stream(200, seed, jitter)

    def new():
        return PatternCounter(window, delays_ps={2: -300, 3: 200})

    pieces = zip(np.array_split(times, parts), np.array_split(channels, parts), strict=True)
    found = count_in_parts([[piece] for piece in pieces], new, window + 500)
    (counter := new()).feed(times, channels)
    assert found or window + jitter > 1500
    if found:
        assert (plain(found[0]), found[1]) == (plain(counter.finish()), counter.span_ps)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 7)), min_size=2, max_size=4))
def test_merging_keeps_every_tag_and_the_order(shapes):
    whole = [stream(size, k)[0] for k, (size, _) in enumerate(shapes)]
    streams = [
        (str(k), [(part, 0 * part) for part in np.array_split(times, chunks)])
        for k, (times, (_, chunks)) in enumerate(zip(whole, shapes, strict=True))
    ]
    times, channels = map(np.concatenate, zip(*merged(streams, 10), strict=True))
    assert (np.diff(times) >= 0).all()
    for k, own in enumerate(whole):
        assert times[channels == 10 * k].tolist() == own.tolist()


def text(tags):
    return ("channel,time_ps\n" + "".join(f"{c},{t}\n" for t, c in tags)).encode()


@pytest.fixture
def outcomes(monkeypatch):
    """Make small files count as large, and note whether each count in parts succeeded."""
    found = []
    monkeypatch.setattr(_count, "_LEAST_PART_BYTES", 100)
    monkeypatch.setattr(_rows, "_SCANNED_FROM_BYTES", 100)
    monkeypatch.setattr(
        _count, "count_in_parts", lambda *given: found.append(count_in_parts(*given)) or found[-1]
    )
    return found


@pytest.mark.parametrize("pack", [tag_files.ptu, tag_files.qutag, tag_files.swabian, text])
def test_a_file_on_several_cores(tmp_path, outcomes, pack):
    times, channels = stream(3000)
    (tmp_path / "a").write_bytes(pack(list(zip((times * 100).tolist(), channels, strict=True))))
    one, three = (
        count_files([tmp_path / "a"], 50_000, delays_ps={2: 7000}, workers=n)[0] for n in (1, 3)
    )
    assert [outcome is not None for outcome in outcomes] == [True]
    assert (plain(three.tally), three.last_ps) == (plain(one.tally), times[-1] * 100)


def test_a_fault_in_a_later_part_is_named_by_its_place_in_the_file(tmp_path, outcomes):
    tags = [(10**10 * k, 1) for k in range(3000)]
    tags[2500] = (0, 1)
    (tmp_path / "a").write_bytes(text(tags))
    with pytest.raises(InputError, match="tag 2501 is out of order"):
        count_files([tmp_path / "a"], 1000, workers=3)
    assert outcomes == [None]
