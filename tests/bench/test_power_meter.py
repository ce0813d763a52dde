"""Singles from laser light, on a meter with many channels or with one."""

import builtins
import re
import sys

import numpy as np
import pytest
from benches import programmable_bench, quick_bench
from student import by_hand

from lab_driver.bench import Bench, calibrate, characterize, check, dry_run, off, wired_bench
from lab_driver.devices import PowerMeter
from lab_driver.devices.drivers._moved_meter import CarriedMeter
from lab_driver.errors import InputError, RunError
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording, load_measurements, read_documents
from lab_driver.simulators._power_meter import SimulatedPowerMeter

pytestmark = pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
SIMULATED = {"driver": "simulated"}
PM100 = {"driver": "pm100", "resource": "COM95", "wavelength_nm": 780}
BY_POWER = {"singles": "power", "search_range_fs": 900}
NEAR = {"zero_spread_fs": 300}


def by_power(modes=3, **sections):
    sections = {"power_meters": [SIMULATED], "simulation": NEAR} | sections
    return quick_bench(modes, measurement=BY_POWER, **sections)


def carry(lab, forget=None):
    """Give the bench one channel, and return the questions of whoever carries it."""
    meter, questions = SimulatedPowerMeter(lab.table, [0]), []

    def move(text):
        questions.append(text)
        if len(questions) != forget:
            meter.outputs = [int(re.search(r"Connect output (\d)", text)[1]) - 1]

    places = [f"output {port + 1}" for port in range(lab.config.modes)]
    lab.power_meter = PowerMeter(CarriedMeter(meter, places, confirm=move), name="power_meter")
    return questions


def test_a_meter_with_a_channel_for_each_output_takes_the_detectors_place(tmp_path):
    slips = [("1", "off")]
    lab, student = by_hand(
        by_power(), lambda q: slips.pop() if slips and q.asked == ("2", "off") else None
    )
    with lab:
        result = characterize(lab, tmp_path).result
    texts = [question.text for question in student.questions]
    assert "Put the laser" in texts[0]
    assert "outputs to the power meter" in texts[1]
    assert "still seems to be in input 1" in texts[3]
    assert [number for number, text in enumerate(texts) if "Turn the laser off" in text] == [5]
    assert not any("to the detectors" in text for text in texts[:5])
    assert any("outputs to the detectors" in text for text in texts[5:])
    assert texts[-1].startswith(f"Re-plug {len(texts) - 1} of {len(texts) - 1}")
    singles = load_measurements(tmp_path).singles
    assert [(block.power, block.counts.shape) for block in singles] == [(True, (2, 3))] * 3
    assert frobenius_error(result.matrix, lab.table.unitary) < 0.03


def test_one_channel_is_carried_from_output_to_output_and_a_forgotten_move_is_noticed(tmp_path):
    lab, student = by_hand(by_power())
    questions = carry(lab, forget=3)
    with lab:
        result = characterize(lab, tmp_path).result
    outputs = [int(re.search(r"Connect output (\d)", text)[1]) for text in questions]
    assert outputs == [1, 2, 3, 3, 2, 1, 2, 3]
    assert "the meter still seems to be at output 2" in questions[3]
    assert not any("outputs to the power meter" in each.text for each in student.questions)
    assert frobenius_error(result.matrix, lab.table.unitary) < min(0.1, 3 * result.whole_error)


def test_a_pm100_behind_a_switch_on_a_bench_of_switches(emulated_bench, tmp_path, monkeypatch):
    switch = {"driver": "dicon", "resource": "COM96", "positions": [5, 2]}
    measurement = BY_POWER | {"calibrate": False, "repetitions": 2, "points": 9, "dwell_s": 2}
    content = wired_bench(2, simulation=NEAR, measurement=measurement, analysis={"bootstrap": 0})
    served = emulated_bench(content | {"power_meters": [PM100], "meter_switch": switch})
    monkeypatch.setattr(sys, "stdin", None)
    asked = []
    monkeypatch.setattr(builtins, "input", lambda text: asked.append(text))

    def cut_off(name, document):
        if name == "event" and document["data"].get("point") == "power/2/0":
            raise RunError("cut off")

    with pytest.raises(RunError, match="cut off"):
        characterize(served.content, tmp_path, callbacks=[cut_off])
    result = characterize(served.content, tmp_path, resume=True).result
    assert [text.strip()[:13] for text in asked] == ["Put the laser"] * 2 + ["Turn the lase"]
    assert frobenius_error(result.matrix, served.table.unitary) < 0.05
    assert not [each for each in check(served.content) if each.problem]
    assert not off(served.content).problems


def test_a_lone_pm100_is_moved_by_hand_and_the_dry_run_counts_its_moves(emulated_bench):
    served = emulated_bench(wired_bench(3, measurement=BY_POWER) | {"power_meters": [PM100]})
    assert dry_run(served.content).detector_moves == 7


@pytest.mark.slow
def test_powers_go_with_a_target_error(tmp_path):
    content = by_power(meter_switch=SIMULATED)
    with Bench(content) as lab:
        result = characterize(lab, tmp_path, target_error=0.005).result
    points = Recording.replay(read_documents(tmp_path)).points
    assert {point.step for point in points} >= {"power", "singles"}
    assert result.error < 0.005
    assert frobenius_error(result.unitary, lab.table.unitary) < 4 * result.error


def test_a_switched_meter_reads_each_output_in_the_order_of_the_detectors():
    simulation = {"unitary": "identity:3", "drift": 0}
    switch = SIMULATED | {"positions": [7, 1, 4]}
    with Bench(by_power(meter_switch=switch, simulation=simulation)) as lab:
        for port in range(3):
            lab.table.route([str(port + 1)])
            lab.power_meter.trigger().wait(30)
            assert np.flatnonzero(lab.power_meter.power_w.get() > 1e-6).tolist() == [port]


def test_where_a_meter_makes_no_sense_it_is_refused(tmp_path):
    with pytest.raises(InputError, match="heralded singles come with the pairs"):
        dry_run(by_power(), protocol="scattershot")
    with pytest.raises(InputError, match="3 different positions"):
        dry_run(by_power(meter_switch=SIMULATED | {"positions": [1, 2]}))
    with pytest.raises(InputError, match="have 2 channels, and need one, or one for each of 3"):
        dry_run(by_power(power_meters=[SIMULATED] * 2))
    with Bench(by_power(4, internal=2)) as lab:
        carry(lab)
        with pytest.raises(InputError, match=r"two polarizations .* moved by hand"):
            characterize(lab, tmp_path / "polarized")
    chip = programmable_bench(2, "clements") | {"power_meters": [SIMULATED], "counter": None}
    with Bench(chip) as lab:
        carry(lab)
        with pytest.raises(InputError, match=r"moved by hand: give it a \[meter_switch\]"):
            calibrate(lab, tmp_path / "chip")
