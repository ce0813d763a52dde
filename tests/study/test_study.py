import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from lab_driver.study import run_study


def test_the_joint_fit_meets_the_bound_and_beats_the_rest():
    study = run_study("counts", trials=10, values=[1e6], workers=1)
    medians = {method: np.nanmedian(errors) for method, errors in study.frobenius_error.items()}
    assert 0.6 < medians["joint"] / np.median(study.bound) < 1.4
    assert medians["joint"] < medians["stepwise"] < medians["gaussian"]


def test_calibration_matters_and_any_executor_gives_the_same():
    given = {"trials": 4, "modes": 3, "values": [0.94, 1.0]}
    study = run_study("gamma", workers=1, **given)
    low, perfect = np.median(study.trace_distance["uncalibrated"], axis=1)
    assert low > 10 * max(perfect, np.median(study.trace_distance["stepwise"]))
    with ThreadPoolExecutor(2) as pool:
        assert run_study("gamma", executor=pool, **given).summary() == study.summary()


def test_the_command(cli, tmp_path):
    arguments = [
        "counts",
        "--trials",
        2,
        "--modes",
        3,
        "--value",
        1e5,
        "--workers",
        1,
        "--out",
        "s",
    ]
    found = cli("study", *arguments, "--json").json["counts"]
    assert set(found["methods"]) == {"joint", "stepwise", "laing-obrien", "gaussian"}
    stored = json.loads((Path(__file__).parents[1] / "samples/study-1.json").read_text("utf-8"))
    assert (found.keys() - {"figure"}, found["version"]) == (stored.keys(), stored["version"])
    assert found["methods"]["joint"].keys() == stored["methods"]["joint"].keys()
    assert (tmp_path / "s/study-counts.png").exists()
    assert cli("study", *arguments).code == cli("study", "gamma", "--value", 2).code == 2


@pytest.mark.slow
def test_local_processes_give_the_same():
    one, two = (run_study("counts", trials=12, values=[1e5], workers=n) for n in (1, 2))
    assert one.summary() == two.summary()
