"""Tests that a lab can point at its real instruments.

    pytest --pyargs lab_driver.bench.conformance --lab-bench bench.toml

Nothing moves, switches or heats unless ``--lab-move`` is given, and heaters never do.
"""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytest

from lab_driver.bench import Bench, load_bench
from lab_driver.devices.drivers import Cancelled, TagCounter

_KINDS = {"axis": ("stage", "rotator"), "counter": ("counter", "tagger"), "meter": ("power meter",)}
_STEP = {"stage": 0.2, "rotator": 5.0}


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Run each test on every instrument of the kinds that its name begins with."""
    path, only = (metafunc.config.getoption(name) for name in ("lab_bench", "lab_instrument"))
    entries = load_bench(path).instruments() if path else []
    if unknown := set(only or ()) - {entry.name for entry in entries}:
        raise pytest.UsageError(f"{path}: the bench has no {', '.join(sorted(unknown))}")
    subject = metafunc.function.__name__.split("_")[1]
    kinds = _KINDS.get(subject, (subject,))
    chosen = [e for e in entries if subject == "any" or e.kind in kinds]
    chosen = [entry for entry in chosen if not only or entry.name in only]
    metafunc.parametrize("entry", chosen, ids=[entry.name for entry in chosen])


@pytest.fixture
def driver(entry: Any, request: pytest.FixtureRequest) -> Iterator[Any]:
    """The instrument's driver."""
    with Bench(request.config.getoption("lab_bench")) as bench:
        yield bench.driver(entry.name)


@pytest.fixture
def may_move(request: pytest.FixtureRequest) -> None:
    """Skip unless the lab has allowed it."""
    if not request.config.getoption("lab_move"):
        pytest.skip("this moves the instrument; allow it with --lab-move")


def test_any_instrument_says_the_same_of_itself_every_time(driver: Any) -> None:
    first = driver.identify()
    assert first.model
    assert all(driver.identify() == first for _ in range(20))


def test_axis_is_sound_and_at_rest(driver: Any) -> None:
    low, high = driver.read_limits()
    assert low < high
    assert driver.read_speed() > 0
    assert driver.read_state() in ("ready", "not homed")
    assert np.ptp([driver.read_position() for _ in range(10)]) < 0.1


def _two_places(driver: Any, entry: Any) -> tuple[float, float]:
    (low, high), step = driver.read_limits(), _STEP[entry.kind]
    start = float(np.clip(driver.read_position(), low + step, high - 2 * step))
    return start, start + step


def test_axis_goes_where_it_is_sent(may_move: None, driver: Any, entry: Any) -> None:
    start, end = _two_places(driver, entry)
    for target in (start, end, start):
        assert driver.move_to(target) == pytest.approx(target, abs=_STEP[entry.kind] / 40)
        assert driver.read_state() == "ready"


def test_axis_rests_after_a_cancelled_move(may_move: None, driver: Any, entry: Any) -> None:
    start, end = _two_places(driver, entry)
    driver.move_to(start)
    cancel = threading.Event()
    cancel.set()
    try:
        assert driver.move_to(end, cancel) == pytest.approx(end, abs=_STEP[entry.kind] / 40)
    except Cancelled:
        assert driver.read_state() == "ready"
    driver.move_to(start)


def test_counter_counts_in_proportion_to_the_time(driver: Any, entry: Any) -> None:
    counter = TagCounter(driver) if entry.kind == "tagger" else driver
    short, long = counter.acquire(0.3), counter.acquire(0.9)
    assert long.duration_s == pytest.approx(0.9, rel=0.05)
    assert short.singles.sum() > 0, "not even dark counts: check the cables and trigger levels"
    expected = 3 * short.singles.sum()
    assert abs(long.singles.sum() - expected) < 0.2 * expected + 10 * np.sqrt(expected)


def test_spectrometer_gives_new_spectra_on_one_axis(driver: Any, entry: Any) -> None:
    first, second = (driver.acquire(entry.settings.exposure_s) for _ in range(2))
    assert np.array_equal(first.wavelength_nm, second.wavelength_nm)
    assert 100 < first.wavelength_nm.min() < first.wavelength_nm.max() < 20_000
    assert not np.array_equal(first.intensity, second.intensity)


def test_shutter_opens_and_shuts(may_move: None, driver: Any) -> None:
    before = driver.read_open()
    for is_open in (False, True, True, before):
        driver.set_open(is_open)
        assert driver.read_open() == is_open


def test_switch_selects_and_parks(may_move: None, driver: Any) -> None:
    for output in (1, 0, driver.read_selected()):
        driver.select(output)
        assert driver.read_selected() == output


def test_heaters_report_an_output(driver: Any, entry: Any, request: pytest.FixtureRequest) -> None:
    programming = load_bench(request.config.getoption("lab_bench")).programming
    phases = programming.phases.values() if programming else ()
    channel = min((each.channel for each in phases if each.heaters == entry.name), default=1)
    assert np.isfinite([driver.read_voltage(channel), driver.read_current(channel)]).all()


def test_meter_reads_watts_on_every_channel(driver: Any) -> None:
    watts = driver.read_power(0.1)
    assert len(watts) == len(driver.channels)
    assert np.all((watts > -1e-4) & (watts < 10)), "these are no watts: is it set to dBm?"
