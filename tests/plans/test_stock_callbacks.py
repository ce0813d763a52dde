import pytest
from benches import programmable_bench, quick_bench
from bluesky.callbacks.best_effort import BestEffortCallback
from documents import Collector

from lab_driver import plans
from lab_driver.bench import Bench


def heralded(plan, **options):
    return lambda b: plan(b.counter, *b.stages, b.router, b.spectrometer, **options)


def calibration(bench):
    actuators = bench.actuators
    devices = (bench.counter, bench.router, list(actuators.values()))
    return plans.calibrate_actuators(*devices, list(actuators), "reck")


@pytest.mark.parametrize(
    ("protocol", "plan", "column"),
    [
        ("scattershot", heralded(plans.characterize_scattershot, sweeps=1), "total_pairs"),
        ("scattershot", heralded(plans.scan_three_photons, points=3), "stage2"),
        ("two-photon", lambda b: plans.set_elements([b.actuators["c1_theta"]], [1.25]), "1.250"),
        ("two-photon", calibration, "c1_theta"),
    ],
    ids=["scattershot", "three photons", "set", "calibrate"],
)
def test_the_best_effort_table_shows_the_plan(RE, capsys, protocol, plan, column):
    content = quick_bench() if protocol == "scattershot" else programmable_bench(2, "reck")
    table, documents = BestEffortCallback(), Collector()
    table.disable_plots()
    with Bench(content, protocol=protocol) as bench:
        RE(plan(bench), [table, documents])
    documents.validate()
    assert any(column in line for line in capsys.readouterr().out.splitlines() if line[:1] == "|")
