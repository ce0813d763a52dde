"""The flaws on the virtual table, as its counters and its tag stream show them."""

import numpy as np
import pytest

from lab_driver.optics import Spectrum
from lab_driver.simulators import (
    OpticalTable,
    SimulatedCounter,
    SimulatedPatternCounter,
    SimulatedSpectrometer,
    SimulatedTagger,
    lossy_matrix,
)

STILL = {"drift": 0, "zero_spread_fs": 0, "dark_rate_hz": 0}
LOSSLESS = {"collection": 1, "port_transmission": (1, 1), "detector_efficiency": (1, 1)}


def singles_hz(table, port, count=lambda table: SimulatedCounter(table).acquire(1e5)):
    table.route([str(port + 1)])
    counts = count(table)
    return counts.singles / counts.duration_s


def test_the_light_follows_the_lossy_matrix():
    table = OpticalTable(4, seed=2, path_loss_db=1, inner_loss=0.3, **STILL, **LOSSLESS)
    truth = lossy_matrix(table.unitary, seed=2, path_loss_db=1, inner_loss=0.3)
    np.testing.assert_allclose(table.matrix, truth)
    rates = np.transpose([singles_hz(table, port) for port in range(4)])
    assert rates.sum(axis=0).max() < 4e5
    assert 4 * rates / rates.sum() == pytest.approx(np.abs(truth) ** 2, abs=2e-5)


def test_polarization_makes_the_dip_shallower():
    line = Spectrum.gaussian(800, 2)
    table = OpticalTable(
        2, unitary="hadamard:2", spectra=[line], gamma=1, polarization_rad=0.5, **STILL, **LOSSLESS
    )
    table.route(["1", "2"])
    angle = table.polarization_rad["1"] - table.polarization_rad["2"]
    pairs = SimulatedCounter(table, window_ps=1).acquire(1e3).pairs[0, 1]
    assert pairs / 4e8 == pytest.approx(np.sin(angle) ** 2 / 2, rel=0.01)
    assert abs(table.gram()[0, 1]) == pytest.approx(abs(np.cos(angle)), abs=1e-6)


def test_couplings_wander_from_route_to_route_and_not_within_one():
    table = OpticalTable(3, coupling_wander=0.02, **STILL)
    assert singles_hz(table, 0) == pytest.approx(singles_hz(table, 0), rel=1e-3)
    visits = np.array([[singles_hz(table, port) for port in (1, 0)] for _ in range(100)])
    assert np.log(visits).std(axis=0) == pytest.approx(0.02, rel=0.25)


def test_the_brightest_detector_loses_the_share_asked_for():
    tables = [OpticalTable(3, dead_time=share, dead_time_ps=0, **STILL) for share in (0.1, 0)]
    dead, ideal = (np.array([singles_hz(t, port) for port in range(3)]) for t in tables)
    assert (dead / ideal).min() == pytest.approx(0.9, abs=1e-3)
    port, output = np.unravel_index(ideal.argmax(), ideal.shape)
    tables[0].route([str(port + 1)])
    blocks = SimulatedTagger(tables[0], heralded=False).stream(2.0)
    tagged = sum(np.sum(block.channels == output + 1) for block in blocks)
    assert tagged / 2 / ideal.max() == pytest.approx(0.9, abs=0.015)


def test_heralds_lose_counts_too():
    def rates(share):
        table = OpticalTable(2, dead_time=share, **STILL)
        return singles_hz(table, 0, lambda table: SimulatedPatternCounter(table).acquire(1e3))

    assert (rates(0.1) / rates(0)).min() == pytest.approx(0.9, abs=3e-3)


def test_the_spectrometer_shows_the_line_too_wide():
    table = OpticalTable(2, spectra=[Spectrum.gaussian(800, 2)], spectral_width_error=0.2)
    table.route(["spec"])
    trace = SimulatedSpectrometer(table).acquire(1.0)
    assert Spectrum(trace.wavelength_nm, trace.intensity - 550).fwhm_nm == pytest.approx(
        2.4, rel=0.02
    )
