"""The virtual table against closed forms and brute force, without the engine."""

import itertools

import numpy as np
import pytest

from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.simulators import OpticalTable, SimulatedCounter, SimulatedStage

LOSSLESS = {"collection": 1, "port_transmission": (1, 1), "detector_efficiency": (1, 1)}
STILL = {"drift": 0, "zero_spread_fs": 0, "dark_rate_hz": 0, "pair_rate_hz": 1e4}


@pytest.mark.parametrize("delay_fs", [0, 150, 400, 3000])
def test_a_balanced_splitter_gives_the_gaussian_dip(delay_fs):
    line, splitter = Spectrum.gaussian(800, 2), np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
    table = OpticalTable(2, unitary=splitter, spectra=[line], gamma=0.9, **LOSSLESS, **STILL)
    table.route(["1", "2"])
    SimulatedStage(table).move_to(12.5 + delay_fs * 2.99792458e-4 / 2)
    width = 2 * np.pi * 299.792458 * 2 / 800**2 / 2.35482
    expected = 1e6 * (1 - 0.9 * np.exp(-((width * delay_fs) ** 2))) / 2
    pairs = SimulatedCounter(table, window_ps=1).acquire(100).pairs[0, 1]
    assert pairs == pytest.approx(expected, abs=4 * np.sqrt(expected))


def test_clicks_agree_with_a_sum_over_every_two_photon_outcome():
    table = OpticalTable(3, seed=5, gamma=1, spectra=[Spectrum.gaussian(800, 2)], **STILL)
    table.route(["3", "1"])
    seen = table.transfer()
    # Two more modes take what is lost, and make the two columns orthonormal.
    lost = np.linalg.cholesky(np.eye(2) - seen.conj().T @ seen).conj().T
    a, b = np.vstack([seen, lost]).T
    singles, pairs = np.zeros(5), np.zeros((5, 5))
    for i, j in itertools.combinations_with_replacement(range(5), 2):
        pairs[i, j] = abs(a[i] * b[j] + a[j] * b[i]) ** 2 / (1 + (i == j))
        singles[list({i, j})] += pairs[i, j]
    assert pairs.sum() == pytest.approx(1)
    counts = SimulatedCounter(table, window_ps=1).acquire(1e4)
    upper = np.triu_indices(3, 1)
    for counted, chance in [(counts.singles, singles[:3]), (counts.pairs[upper], pairs[upper])]:
        assert np.abs((counted - 1e8 * chance) / np.sqrt(1e8 * chance)).max() < 4


def test_dark_counts_make_accidentals():
    table = OpticalTable(2, dark_rate_hz=1e5)
    counts = SimulatedCounter(table, window_ps=2000).acquire(1000)
    assert counts.singles == pytest.approx([1e8, 1e8], abs=4e4)
    assert counts.pairs[0, 1] == pytest.approx(1e10 * 4e-9 * 1000, abs=800)


def test_time_is_virtual_and_the_brightness_drifts_in_it():
    table = OpticalTable(2, drift=0.1)
    SimulatedStage(table).move_to(22.5)
    assert table.now_s == 5
    logarithms = [table.advance(97) or np.log(table.brightness()) for _ in range(2000)]
    assert np.std(logarithms) == pytest.approx(0.1, rel=0.05)


def test_the_seed_fixes_truth_and_noise():
    def sample(seed):
        table = OpticalTable(3, seed=seed)
        table.route(["1", "2"])
        return SimulatedCounter(table).acquire(1).pairs.tolist()

    assert sample(1) == sample(1) != sample(2)


@pytest.mark.parametrize(
    ("given", "cause"), [(np.eye(2), "shape"), (np.ones((3, 3)), "not unitary")]
)
def test_a_hidden_matrix_must_fit(given, cause):
    with pytest.raises(InputError, match=cause):
        OpticalTable(3, unitary=given)
