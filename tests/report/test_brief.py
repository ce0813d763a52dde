"""What a notebook or a terminal shows of results and of progress."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from results import made_result

from lab_driver.cli._progress import ProgressDisplay
from lab_driver.decomposition import decompose
from lab_driver.multiphoton import predict
from lab_driver.offline import Outcome
from lab_driver.optics import Estimate, haar_unitary
from lab_driver.simulators import simulate_counts


def test_results_show_themselves_briefly():
    truth = haar_unitary(8, 0)
    result = made_result(truth)
    outcome = Outcome(result, truth=truth)
    others = (
        simulate_counts(truth, seed=0),
        decompose(truth, "clements"),
        predict(truth, [0, 1, 2]),
    )
    assert max(len(repr(each)) for each in (result, outcome, *others)) < 1000
    assert "error 0.005, γ = 0.9500 ± 0.0010" in repr(outcome)
    assert len(Outcome(made_result(haar_unitary(64, 0)))._repr_html_()) < 4000


@pytest.mark.parametrize(
    ("value", "sigma", "long", "short"),
    [
        (0.948612, 0.00104, "0.9486 ± 0.0010", "0.9486(10)"),
        (3.14159, 0.0996, "3.14 ± 0.10", "3.14(10)"),
        (-0.00001, 0.02, "0.000 ± 0.020", "0.000(20)"),
        (12.34, 1.5, "12.3 ± 1.5", "12.3(1.5)"),
        (12345.6, 234.0, "12350 ± 230", "12350(230)"),
        (0.25, 0.0, "0.25 ± 0", "0.2500"),
    ],
)
def test_digits_match_their_error(value, sigma, long, short):
    assert (str(Estimate(value, sigma)), Estimate(value, sigma).concise()) == (long, short)


@given(st.floats(-1e6, 1e6), st.floats(1e-8, 1e6))
def test_rounding_loses_little_of_an_error_bar(value, sigma):
    shown = np.array(str(Estimate(value, sigma)).split(" ± "), float)
    assert np.abs(shown - [value, sigma]).max() <= 0.06 * sigma


def test_progress_never_runs_backwards(capsys, monkeypatch):
    monkeypatch.setattr("lab_driver.cli._progress._LOG_INTERVAL_S", 0)
    with ProgressDisplay() as display:
        for total in (10, 20, 5):
            display.update("measuring", 4, total)
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == ["40%"] * 2 + [
        "80%"
    ]
