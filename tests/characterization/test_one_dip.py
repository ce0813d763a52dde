"""One measured dip, with the flaws of a real scan."""

import numpy as np
import pytest

from lab_driver.characterization import _one_dip, fit_dip
from lab_driver.errors import InputError

DELAY = np.linspace(-1000, 1000, 61)


def dip(visibility, centre=0, fwhm=300, baseline=1000, seed=0):
    shape = np.exp(-4 * np.log(2) * ((DELAY - centre) / fwhm) ** 2)
    return np.random.default_rng(seed).poisson(baseline * (1 - visibility * shape))


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 3.5 * estimate.sigma


@pytest.mark.parametrize("baseline", [20, 1000, 1e6])
@pytest.mark.parametrize("fwhm", [100, 300])
def test_a_sound_dip_raises_no_alarm(baseline, fwhm):
    fit = fit_dip(DELAY, dip(0.9, 40, fwhm, baseline))
    assert (fit.warnings, fit.slope, fit.converged) == ((), None, True)
    assert agrees(fit.visibility, 0.9)


def test_a_coarsely_sampled_dip_keeps_its_bottom():
    fit = fit_dip(DELAY, dip(0.9, 0, 36, 1e5))
    assert (fit.dropouts, agrees(fit.visibility, 0.9)) == ((), True)
    assert "finer steps" in fit.warnings[0]


def test_a_dip_of_another_shape_loses_no_point():
    fit = fit_dip(DELAY, 1e6 * (1 - 0.95 * np.sinc(DELAY / 120)))
    assert fit.dropouts == ()
    assert "χ²" in fit.warnings[-1]


@pytest.mark.parametrize("points", [(0,), (20,), (20, 45)])
def test_dropouts_are_no_dip(points):
    counts = dip(0)
    counts[list(points)] = 0
    fit = fit_dip(DELAY, counts)
    assert fit.dropouts == points
    assert abs(fit.visibility.value) < 0.1
    assert ("dropout" in fit.warnings[0], "no dip" in fit.warnings[-1]) == (True, True)


@pytest.mark.parametrize(("point", "count"), [(5, 0), (30, 0), (33, 3000), (50, 40_000)])
def test_one_wild_point_does_not_move_a_dip(point, count):
    counts = dip(0.6)
    counts[point] = count
    fit = fit_dip(DELAY, counts)
    assert (fit.dropouts, agrees(fit.visibility, 0.6)) == ((point,), True)


@pytest.mark.parametrize("slope", [2e-4, -5e-4])
def test_a_sloping_baseline_is_fitted(slope):
    fit = fit_dip(DELAY, dip(0.6, 500, baseline=400 * (1 + slope * (DELAY - 500))))
    assert all(map(agrees, (fit.visibility, fit.baseline, fit.slope), (0.6, 400, slope)))
    assert "slopes" in fit.warnings[0]


@pytest.mark.parametrize(
    ("visibility", "method", "given", "cause"),
    [
        (0.9, "reflectivity", 0.85, "at most 0.850"),
        (0.9, "gamma", 0.2, "at most 0.471"),
        (-0.9, "reflectivity", 0.85, "a peak"),
        (-0.9, "gamma", 0.5, "a peak"),
    ],
)
def test_figures_that_cannot_agree_are_refused(visibility, method, given, cause):
    with pytest.raises(InputError, match=f"cannot agree.*{cause}"):
        getattr(fit_dip(DELAY, dip(visibility)), method)(given)


def test_noise_gives_no_impossible_value():
    fits = [fit_dip(DELAY, dip(1, baseline=30, seed=seed)) for seed in range(6)]
    assert all(0.9 < fit.visibility.value <= 1 for fit in fits)
    assert all(0.9 < fit.gamma(0.49).value <= 1 for fit in fits)


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(_one_dip, "_MOST_EVALUATIONS", 2)
    fit = fit_dip(DELAY, dip(0.9))
    assert not fit.converged
    assert "did not converge" in fit.warnings[0]
