"""Hot pixels, saturation and offsets are found, and sound lines raise no alarm."""

import numpy as np
import pytest

from lab_driver.optics import Envelope, Spectrum
from lab_driver.optics._spectrum import mended, offset_of

SHAPES = {
    "gaussian": lambda x: np.exp(-4 * np.log(2) * x**2),
    "lorentzian": lambda x: 1 / (1 + 4 * x**2),
    "sinc": lambda x: np.sinc(0.886 * x) ** 2,
    "flat top": lambda x: np.exp(-np.log(2) * (2 * x) ** 8),
    "square": lambda x: 1.0 * (abs(x) < 0.5),
    "trapezoid": lambda x: np.clip(2 - 3 * abs(x), 0, 1),
}
AXIS = np.linspace(770, 790, 401)
LINE = 3000 * SHAPES["gaussian"]((AXIS - 780) / 3)


def noisy(mean, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean) + rng.normal(0, 8, len(mean))


@pytest.mark.parametrize("shape", SHAPES)
def test_sound_lines_raise_no_alarm(shape):
    rng = np.random.default_rng(0)
    for pixels_per_fwhm in (0.7, 1, 2, 3, 5, 8, 20, 150):
        for peak in (3, 30, 1000, 50_000):
            x = (np.arange(-500, 500) + rng.random()) / pixels_per_fwhm
            mean = peak * SHAPES[shape](x)
            counted = rng.poisson(mean)
            for values in (mean, mean.round(), counted, counted + rng.normal(0, peak / 30, 1000)):
                spectrum = Spectrum(780 + x / 10, values)
                assert mended(spectrum) == (spectrum, ()), (pixels_per_fwhm, peak)


@pytest.mark.parametrize("pixels", [[0], [1], [60], [170], [200], [399], [90, 91], [30, 310]])
@pytest.mark.parametrize("extra", [2000, 60_000])
def test_hot_pixels_are_named_and_left_out(pixels, extra):
    values = noisy(LINE)
    clean = Spectrum(AXIS, values)
    values[pixels] += extra
    spoilt = Spectrum(AXIS, values)
    better, (fault,) = mended(spoilt)
    assert "hot pixel" in fault
    assert all(f"{AXIS[pixel]:.2f}" in fault for pixel in pixels)
    assert np.flatnonzero(better.intensity != values).tolist() == pixels
    assert (spoilt.centre_nm, spoilt.fwhm_nm) == pytest.approx((780, 3), abs=0.15)
    assert Envelope.from_spectra(spoilt, clean).peak > 0.9999


def test_a_dead_pixel_is_named():
    (fault,) = mended(Spectrum(AXIS, noisy(LINE) * (AXIS[205] != AXIS)))[1]
    assert "dead pixel at 780.25 nm" in fault


@pytest.mark.parametrize("values", [LINE, noisy(LINE)])
@pytest.mark.parametrize("ceiling", [400, 1023, 2500])
def test_saturation_is_named(values, ceiling):
    (fault,) = mended(Spectrum(AXIS, np.minimum(values, ceiling)))[1]
    assert "saturated from 77" in fault


@pytest.mark.parametrize("offset", [-300, 1500, 30_000])
def test_a_flat_offset_does_not_widen_the_line(offset):
    spectrum = Spectrum(AXIS, noisy(LINE) + offset)
    assert offset_of(spectrum) == pytest.approx(offset, abs=5)
    assert spectrum.fwhm_nm == pytest.approx(3, abs=0.1)
    assert mended(spectrum)[1] == ()


def test_a_line_that_is_cut_off_is_named():
    (fault,) = mended(Spectrum(AXIS[:230], LINE[:230]))[1]
    assert "781.45 nm: the line is cut off" in fault
