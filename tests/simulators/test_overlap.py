import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.simulators._overlap import builtin_spectra, coherence_time_fs, pair_overlap

OMEGA_NM = 2 * np.pi * 299.792458
DELAYS = np.linspace(-900, 900, 19)


def gaussian_in_frequency(centre, width):
    omega = centre + width * np.linspace(-8, 8, 4001)
    return Spectrum(OMEGA_NM / omega, np.exp(-0.5 * ((omega - centre) / width) ** 2) * omega**2)


@pytest.mark.parametrize(("kind", "factor"), [("independent", 1), ("anticorrelated", 2)])
def test_gaussian_closed_form_and_the_narrower_dip_of_an_anticorrelated_pair(kind, factor):
    line = gaussian_in_frequency(2.4, 0.004)
    expected = np.exp(-factor * (0.004 * DELAYS) ** 2)
    assert pair_overlap(line, line, kind)(DELAYS) == pytest.approx(expected, abs=1e-5)
    assert coherence_time_fs(line, line) == pytest.approx(250, rel=1e-4)


def test_detuned_photons_overlap_less():
    a, b = gaussian_in_frequency(2.4, 0.004), gaussian_in_frequency(2.404, 0.004)
    assert pair_overlap(a, b)(0.0) == pytest.approx(np.exp(-1 / 4), abs=1e-5)


@pytest.mark.parametrize("beta", [0.0, 1.1, -1.1, np.pi])
def test_the_published_double_integral_is_the_envelope_times_cos_beta(beta):
    a, b = builtin_spectra(2, 3)
    omega = np.linspace(OMEGA_NM / 786, OMEGA_NM / 774, 400)
    f, g = (
        np.sqrt(CubicSpline(s.wavelength_nm, s.intensity)(OMEGA_NM / omega).clip(0)) / omega
        for s in (a, b)
    )
    product = f * g / np.linalg.norm(f) / np.linalg.norm(g)
    beat = omega[:, None] - omega
    double = [product @ np.cos(beat * delay + beta) @ product for delay in DELAYS]
    assert pair_overlap(a, b)(DELAYS) * np.cos(beta) == pytest.approx(double, abs=1e-4)


@pytest.mark.parametrize("kind", ["independent", "anticorrelated"])
def test_nothing_overlaps_far_from_the_dip(kind):
    far = np.geomspace(2e4, 1e8, 500)
    assert np.abs(pair_overlap(*builtin_spectra(2), kind)(far)).max() < 1e-3


def test_builtin_spectra_are_alike_but_not_equal():
    a, b, _ = builtin_spectra(3, 1)
    assert 0.95 < pair_overlap(a, b)(0.0) < 0.9999
    assert a.centre_nm == pytest.approx(780, abs=0.3)


def test_bad_input_is_named():
    a, b = builtin_spectra(2)
    with pytest.raises(InputError, match="'entangled'"):
        pair_overlap(a, b, "entangled")
    with pytest.raises(InputError, match="no light"):
        pair_overlap(a, Spectrum([1, 2, 3], [0, 0, 0]))
