import inspect
import threading

import numpy as np
import pytest
from benches import QUICK, quick_bench
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.preprocessors import msg_mutator
from bluesky.utils import Msg, RunEngineInterrupted
from documents import Collector
from ophyd import SoftPositioner

from lab_driver import plans
from lab_driver.bench import Bench
from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.optics import frobenius_error
from lab_driver.runs import LiveAnalysis, Recording


@pytest.fixture
def bench():
    with Bench(quick_bench(simulation={"seed": 4})) as opened:
        yield opened


def devices(bench):
    return bench.counter, bench.stages[0], bench.router


def whole(bench, **options):
    options = QUICK | options
    return plans.characterize_two_photon(*devices(bench), bench.spectrometer, **options)


def true_zero_fs(table, route):
    table.route(route)
    return table.arrival_fs(1) - table.arrival_fs(0) + table.stage_delay_fs[0]


@pytest.mark.parametrize("name", plans.__all__)
def test_a_plan_suits_the_queue_server(name):
    plan = getattr(plans, name)
    parameters = inspect.signature(plan).parameters
    assert inspect.isgeneratorfunction(plan) and "md" in parameters
    for parameter in parameters.values():
        assert parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        assert not isinstance(parameter.annotation, str)
        assert parameter.name in plan.__doc__


def test_spectra_are_measured_at_an_exposure_that_does_not_saturate(RE, bench):
    bench.spectrometer.exposure_s.put(5)
    with pytest.warns(LabDriverWarning, match="saturated"):
        spectra = RE(plans.measure_spectra(bench.spectrometer, bench.router)).plan_result
    assert bench.spectrometer.exposure_s.get() == 1.25
    for measured, true in zip(spectra, bench.table.spectra, strict=True):
        assert measured.centre_nm == pytest.approx(true.centre_nm, abs=0.02)
        assert measured.fwhm_nm == pytest.approx(true.fwhm_nm, abs=0.03)


@pytest.mark.parametrize("spread_fs", [1500, 8000])
def test_a_dip_many_widths_off_is_found(RE, spread_fs):
    with Bench(quick_bench(simulation={"zero_spread_fs": spread_fs})) as bench:
        plan = plans.find_dip(*devices(bench), [0, 1], spectra=bench.table.spectra)
        zero_fs = RE(plan).plan_result
        assert zero_fs == pytest.approx(true_zero_fs(bench.table, ["1", "2"]), abs=30)
        assert bench.stages[0].position == pytest.approx(zero_fs)


def test_a_dip_out_of_reach_is_a_clear_failure(RE):
    stages = [{"driver": "simulated", "limits_mm": [12.3, 12.7]}]
    with Bench(quick_bench(simulation={"gamma": 0}, stages=stages)) as bench:
        plan = plans.find_dip(*devices(bench), [0, 1], spectra=bench.table.spectra)
        with pytest.raises(RunError, match="no dip was found with the route 1,2"):
            RE(plan)


def test_the_steps_alone_add_up_to_a_result_and_show_in_stock_callbacks(RE, bench, capsys):
    recording, documents, best_effort = Recording(), Collector(), BestEffortCallback()
    best_effort.disable_plots()
    for callback in (recording, documents, best_effort, LiveTable(["counter_total_pairs"])):
        RE.subscribe(callback)
    spectra = RE(plans.measure_spectra(bench.spectrometer, bench.router)).plan_result
    RE(plans.count_singles(bench.counter, bench.router, repetitions=2))
    gamma = RE(plans.calibrate_gamma(*devices(bench), spectra=spectra, **QUICK)).plan_result
    for pair in [(0, 1), (0, 2), (1, 2)]:
        zero_fs = true_zero_fs(bench.table, [str(port + 1) for port in pair])
        RE(plans.scan_delay(*devices(bench), pair, spectra=spectra, zero_fs=zero_fs, points=11))
    documents.validate()
    assert gamma.value == pytest.approx(0.95, abs=0.01)
    assert frobenius_error(recording.analyze(bootstrap=0).unitary, bench.table.unitary) < 0.03
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("counter_total_pairs", "stage1", "singles", "ref1,ref2"))


def test_a_pause_counts_no_point_twice_and_the_live_estimate_is_the_replayed_one(RE, bench):
    documents, live, paused = Collector(), LiveAnalysis(interval_s=0.2), threading.Event()

    def pause_before_a_checkpoint(message):
        due = message.command == "checkpoint" and documents.column("step").count("scan") == 15
        if due and not paused.is_set():
            paused.set()
            return Msg("pause")
        return message

    with pytest.raises(RunEngineInterrupted):
        RE(msg_mutator(whole(bench), pause_before_a_checkpoint), [documents, live])
    RE.resume()
    documents.validate()
    numbers = [event["seq_num"] for event in documents.events()]
    assert len(numbers) == len(set(numbers)) + 1
    result = live.wait()
    assert len(live.recording.points) == len(set(numbers))
    assert all(len(scan.delay_fs) == 11 for scan in live.measurements.scans)
    assert np.array_equal(result.unitary, Recording.replay(documents).analyze(bootstrap=0).unitary)
    assert frobenius_error(result.unitary, bench.table.unitary) < 0.03


def test_a_failing_fit_never_stops_the_acquisition(RE, bench, monkeypatch):
    monkeypatch.setattr(Recording, "analyze", lambda self, **options: 1 / 0)
    live = LiveAnalysis(interval_s=0)
    assert RE(plans.count_singles(bench.counter, bench.router), live).exit_status == "success"
    assert live.wait() is None and isinstance(live.error, ZeroDivisionError)


@pytest.mark.parametrize("sources", [[0], [1], [0, 1]])
def test_a_source_that_goes_dark_for_a_while_costs_no_good_point(RE, bench, sources):
    recording, table = Recording(), bench.table

    def flicker(name, event):
        if name == "event":
            table.source_power[sources] = 0 if event["seq_num"] in (3, 4) else 1

    plan = plans.scan_delay(*devices(bench), [0, 1], spectra=table.spectra, zero_fs=0, points=9)
    RE(plan, [recording, flicker])
    assert len(recording.points) == 9 and min(p.true_pairs for p in recording.points) > 1000
    assert "2 stored points are left out" in recording.warnings[0]


def test_a_source_that_stays_dark_ends_the_run(RE, bench):
    def fail(name, event):
        if name == "event" and event["data"].get("step") == "scan":
            bench.table.source_power[1] = 0

    with pytest.raises(RunError, match=r"counter: .*a source has gone dark"):
        RE(whole(bench), fail)


def test_a_deep_dip_is_not_taken_for_a_dark_source(RE):
    ideal = {"gamma": 1, "collection": 1, "unitary": "fourier:2", "zero_spread_fs": 0}
    ideal |= {"port_transmission": [1, 1], "detector_efficiency": [1, 1]}
    with Bench(quick_bench(2, simulation=ideal)) as bench:
        recording, spectra = Recording(), bench.table.spectra
        RE(
            plans.scan_delay(*devices(bench), [0, 1], spectra=spectra, zero_fs=0, points=5),
            recording,
        )
    assert recording.warnings == []
    assert recording.points[2].true_pairs < 0.05 * recording.points[0].true_pairs


def test_wrong_devices_and_arguments_are_refused_before_anything_moves(RE, bench):
    counter, stage, router = devices(bench)
    in_mm = SoftPositioner(name="slide", egu="mm", init_pos=0)
    for plan, cause in [
        (plans.characterize_two_photon(stage, stage, router), "the counter must be"),
        (plans.characterize_two_photon(counter, counter, router), "the delay stage must be"),
        (plans.characterize_two_photon(counter, in_mm, router), "slide moves in mm"),
        (plans.characterize_two_photon(counter, stage, router), "give the sources' spectra"),
        (whole(bench, dwell_s=float("nan")), "dwell_s must be"),
        (whole(bench, modes=4), "3 channels"),
        (plans.count_singles(counter, router, [3]), "no input 4"),
        (plans.count_singles(counter, router, [-1]), "counted from 0"),
        (plans.find_dip(counter, stage, router, [1, 1]), "two sources"),
    ]:
        with pytest.raises(InputError, match=cause):
            RE(plan)
    assert bench.table.now_s == 0


def test_numpy_integers_serve_as_arguments(RE, bench):
    recording, numbers = Recording(), np.array([2, 11, 4])
    options = dict(zip(("repetitions", "points", "dwell_s"), numbers, strict=True))
    RE(whole(bench, **options), recording)
    assert {len(scan.delay_fs) for scan in recording.measurements().scans} == {11}


@pytest.mark.parametrize("argument", ["repetitions", "points"])
def test_a_fractional_count_is_refused_before_anything_moves(RE, bench, argument):
    with pytest.raises(InputError, match=f"{argument} must be a whole number"):
        RE(whole(bench, **{argument: 7.5}))
    assert bench.table.now_s == 0
