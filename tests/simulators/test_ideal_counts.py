import numpy as np
import pytest

from lab_driver.errors import InputError
from lab_driver.optics import haar_unitary
from lab_driver.simulators._ideal_counts import simulate_counts
from lab_driver.simulators._overlap import builtin_spectra

UNITARY = haar_unitary(3, 0)


def test_coincidences_match_the_two_photon_wave_function():
    spectra, gamma = builtin_spectra(3, 2), 0.9
    into, out_of = np.array([0.9, 0.5, 0.7]), np.array([0.6, 1.0, 0.8])
    measured = simulate_counts(
        UNITARY, seed=0, noise=False, gamma=gamma, spectra=spectra, zero_spread=0, delays=7,
        input_transmission=into, output_transmission=out_of,
    )  # fmt: skip
    lossy = np.diag(out_of**0.5) @ UNITARY @ np.diag(into**0.5)
    omega = np.linspace(2.395, 2.435, 150)

    def photon(port, delay, polarization):
        source = spectra[port]
        line = np.interp(2 * np.pi * 299.792458 / omega, source.wavelength_nm, source.intensity)
        inner = np.kron(np.sqrt(line) / omega * np.exp(1j * omega * delay), polarization)
        return np.outer(lossy[:, port], inner / np.linalg.norm(inner))

    for scan in measured.scans:
        for point, delay in enumerate(scan.delay_fs):
            a = photon(scan.inputs[0], 0, [1, 0])
            b = photon(scan.inputs[1], delay, np.sqrt([gamma, 1 - gamma]))
            for (i, k), counts in zip(scan.outputs, scan.counts[:, point], strict=True):
                wave = np.outer(a[i], b[k]) + np.outer(b[i], a[k])
                assert counts == pytest.approx(4500 * np.sum(np.abs(wave) ** 2), rel=1e-3)


def test_counts_are_stated_for_an_entry_of_average_size():
    fourier = np.fft.fft(np.eye(4)) / 2
    measured = simulate_counts(fourier, seed=0, noise=False, transmission=(1, 1), gamma=0)
    assert [scan.inputs for scan in measured.scans] == [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]
    assert measured.singles[2].counts.sum(axis=0) == pytest.approx(1e5)
    assert measured.scans[3].counts == pytest.approx(1e3)


@pytest.mark.parametrize("excess", [1, 4])
def test_noise_has_the_variance_asked_for(excess):
    settings = {"seed": 5, "delays": 2001, "accidentals": 20}
    mean = simulate_counts(UNITARY, noise=False, **settings).scans[1].counts
    noisy = simulate_counts(UNITARY, excess_noise=excess, **settings).scans[1].counts
    assert np.mean((noisy - mean) ** 2 / mean) == pytest.approx(excess, rel=0.08)


@pytest.mark.parametrize(
    "bad", [{"gamma": 2}, {"pairs": -1}, {"input_pairs": [(0, 3)]}, {"excess_noise": 0.5}]
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError):
        simulate_counts(UNITARY, seed=0, **bad)
