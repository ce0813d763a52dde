from dataclasses import replace

import numpy as np
import pytest

from lab_driver.characterization import analyze
from lab_driver.errors import InputError
from lab_driver.formats import read_matrix, save_result
from lab_driver.multiphoton import distribution, landscape, predict
from lab_driver.optics import Spectrum, haar_unitary
from lab_driver.simulators import simulate_counts

LINE = Spectrum.gaussian(780, 3)
TRUTH = haar_unitary(4, 1)


@pytest.fixture(scope="module")
def result():
    return analyze(simulate_counts(TRUTH, seed=1))


def test_error_bars_cover_the_true_probabilities(result):
    found, true = predict(result, [0, 1, 3]), predict(TRUTH, [0, 1, 3], gamma=0.95)
    pulls = [(found.probabilities[k] - p) / found.sigma[k] for k, p in true.probabilities.items()]
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 2
    assert (true.sigma, found.warnings) == (None, ())


def test_what_a_result_cannot_tell_is_said(result):
    detuned = [Spectrum.gaussian(centre, 3) for centre in (779, 780, 781)]
    found = predict(result, [0, 1, 2], spectra=detuned, delays_fs=[0, 200, 0])
    assert "conjugate" in found.warnings[0]
    assert "no error bars" in predict(replace(result, replicates=None), [0, 1]).warnings[0]


def test_a_result_whose_unitary_is_replaced_predicts_by_the_new_one(result):
    swapped = replace(result, unitary=result.unitary[::-1].copy(), replicates=None)
    wanted = predict(swapped.unitary, [0, 1], gamma=result.gamma.value).probabilities
    assert predict(swapped, [0, 1]).probabilities == pytest.approx(wanted)
    assert replace(result, model_fits=False).matrix_sigma is result.matrix_sigma


def test_the_landscape_of_two_photons_is_the_gaussian_dip():
    dip = landscape(read_matrix("hadamard:2"), [0, 1], [1, 1], [LINE], gamma=0.9)
    sigma = 2 * np.pi * 299.792458 * 3 / 780**2 / np.sqrt(8 * np.log(2))
    wanted = (1 - 0.9 * np.exp(-((sigma * dip.delay_fs) ** 2))) / 2
    np.testing.assert_allclose(dip.probability, wanted, atol=1e-4)


def test_the_landscape_s_first_axis_delays_the_first_photon():
    values = landscape(TRUTH, [0, 1, 2], [1, 1, 1, 0], [LINE], points=3).probability
    first_apart = [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    assert values[0, 1] == pytest.approx(
        distribution(TRUTH, [0, 1, 2], first_apart)[1, 1, 1, 0], abs=1e-4
    )


def test_delays_need_spectra():
    with pytest.raises(InputError, match="spectra"):
        predict(TRUTH, [0, 1], delays_fs=[0, 100])


def test_the_command(cli, result, tmp_path):
    tritter = cli("predict", "fourier:3", "--inputs", "1,2,3", "--json").json["outcomes"]
    assert (tritter[0]["photons"], tritter[0]["value"]) == ([1, 1, 1], pytest.approx(1 / 3))
    save_result(result, "result.json")
    arguments = ["--inputs", "1,2", "--outcome", "2,4", "--spectrum", "780:3", "--plot", "dip.png"]
    (one,) = cli("predict", "result.json", *arguments, "--json").json["outcomes"]
    assert one["photons"] == [0, 1, 0, 1]
    assert 0 < one["sigma"] < 0.01
    assert (tmp_path / "dip.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fourier:3", "--inputs", "0,1"], "the ports are 1 to 3"),
        (["fourier:3", "--inputs", "1;2"], "commas"),
        (["fourier:3", "--inputs", "1,2", "--gamma", "1.5"], "from 0 to 1"),
        (["fourier:3", "--inputs", "1,2", "--delays-fs", "5"], "each of the 2 photons"),
        (["fourier:40", "--inputs", ",".join(map(str, range(1, 21)))], "too large"),
    ],
)
def test_bad_arguments(cli, arguments, message):
    outcome = cli("predict", *arguments)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
