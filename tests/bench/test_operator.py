"""A person moves the fibres, and is sometimes wrong."""

import builtins
import os
import re
import sys
import threading
import time

import numpy as np
import pytest
from benches import quick_bench, stop_after
from student import brief_bench, by_hand, careless, measured, score

from lab_driver.bench import characterize, dry_run, simulated_bench
from lab_driver.devices.drivers import Cancelled, ManualRouter
from lab_driver.errors import InputError, InstrumentError, RunError
from lab_driver.optics import frobenius_error

pytestmark = pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
NEAR = {"measurement": {"search_range_fs": 900}, "simulation": {"zero_spread_fs": 300}}


def once(asked, made):
    slips = [made]
    return lambda question: slips.pop() if slips and question.asked == asked else None


@pytest.mark.parametrize(
    ("asked", "made", "remark"),
    [
        (("3", "off"), ("2", "off"), "source 1 still seems to be in input 2"),
        (("3", "off"), ("1", "off"), "source 1 seems to be in input 1"),
        (("3", "1"), ("3", "2"), "source 2 seems to be in input 2"),
        (("1", "off"), ("1", "2"), "source 2 does not seem to be blocked"),
        (("2", "off"), ("off", "off"), "no light reaches the detectors"),
    ],
)
def test_a_wrong_plug_is_named_asked_again_and_left_out(asked, made, remark):
    student, recording = measured(brief_bench(3, 0), once(asked, made))
    (repeat,) = [question for question in student.questions if question.is_repeat]
    assert remark in repeat.text
    assert repeat.asked == asked
    assert "1 stored points are left out" in recording.warnings[-1]


def test_inputs_that_truly_look_alike_are_kept_on_the_operator_s_word():
    bench = brief_bench(3, 0, unitary="fourier:3", port_transmission=[1, 1], flaws="none")
    student, recording = measured(bench)
    assert sum(question.is_repeat for question in student.questions) <= 3
    assert any('--retake "input 2"' in warning for warning in recording.warnings)


@pytest.mark.slow
def test_few_mistakes_are_missed_and_few_right_plugs_doubted():
    runs = [(modes, seed) for modes in (3, 5) for seed in range(100, 107)]
    scores = [score(measured(brief_bench(*run), careless(*run))[0].questions) for run in runs]
    caught, made, false, right = np.sum(scores, axis=0)
    assert made > 30
    assert caught >= 0.95 * made
    assert false <= 0.01 * right


def test_the_questions_are_numbered_as_forecast_and_move_few_fibres():
    bench = brief_bench(5, 1)
    student, _ = measured(bench)
    total = dry_run(bench | {"router": {"driver": "manual"}}).replugs
    headings = [question.text.splitlines()[0] for question in student.questions]
    assert headings == [f"Re-plug {number} of {total}" for number in range(1, total + 1)]
    # Only a change of the source that is lit, or from two sources to one, moves two fibres.
    assert student.moves <= total + 1


def test_a_scan_is_retaken_and_its_old_counts_stay_stored(tmp_path):
    stubborn = lambda question: ("1", "2") if set(question.asked) == {"1", "3"} else None  # noqa: E731
    lab, student = by_hand(quick_bench(3, **NEAR), stubborn)
    with lab:
        first = characterize(lab, tmp_path).result
        assert any('--retake "scan 1,3"' in warning for warning in first.warnings)
        stored = (tmp_path / "documents-001.jsonl").read_bytes()
        with pytest.raises(InputError, match=r"cannot retake 'scan 1,4': .*scan 1,3"):
            characterize(lab, tmp_path, resume=True, retake=["scan 1,4"])
        student.slip, asked = lambda question: None, len(student.questions)
        lab.router.driver.brief("", "as after a restart")
        second = characterize(lab, tmp_path, resume=True, retake=["3, 1"]).result
    assert [set(question.asked) for question in student.questions[asked:]] == [{"1", "3"}]
    assert (tmp_path / "documents-001.jsonl").read_bytes() == stored
    assert frobenius_error(first.matrix, lab.table.unitary) > 0.1
    assert frobenius_error(second.matrix, lab.table.unitary) < 0.03
    assert not any("operator's word" in warning for warning in second.warnings)


@pytest.mark.slow
def test_a_wrong_count_that_was_stored_but_never_looked_at_is_doubted_on_resuming(tmp_path):
    lab, student = by_hand(quick_bench(3, **NEAR), once(("3", "off"), ("2", "off")))
    with lab:
        with pytest.raises(RunError, match="cut off"):
            characterize(lab, tmp_path, callbacks=[stop_after("singles/3/0")])
        result = characterize(lab, tmp_path, resume=True).result
    assert sum(question.is_repeat for question in student.questions) == 1
    assert student.questions[-1].text.startswith("Re-plug 12 of 12")
    assert frobenius_error(result.matrix, lab.table.unitary) < 0.03


def test_dark_counts_with_a_source_lit_are_found_out():
    slip = lambda question: ("1", "off") if question.asked == ("off", "off") else None  # noqa: E731
    with pytest.raises(RunError, match="--retake dark"):
        measured(brief_bench(3, 0), slip)


@pytest.mark.slow
def test_a_target_error_takes_at_most_three_tenths_more_replugs():
    bench = simulated_bench(3, simulation={"seed": 2})
    plain = dry_run(bench | {"router": {"driver": "manual"}}).replugs
    student, recording = measured(bench, target_error=0.005)
    assert plain < len(student.questions) <= 1.3 * plain
    assert not recording.warnings


@pytest.mark.slow
def test_a_target_that_needs_more_replugs_says_so_and_can_be_pursued(tmp_path):
    bench = simulated_bench(3, simulation={"seed": 2}, analysis={"bootstrap": 0})
    lab, student = by_hand(bench | {"measurement": {"max_replugs": 13}})
    with lab:
        short = characterize(lab, tmp_path, target_error=0.005).result
    assert len(student.questions) == 13
    assert any("not reached within 13 re-plugs" in each for each in short.warnings)
    with by_hand(bench | {"measurement": {"max_replugs": 20}})[0] as lab:
        result = characterize(lab, tmp_path, resume=True).result
    assert result.error < 0.005 < short.error
    assert not any("not reached" in each for each in result.warnings)


@pytest.fixture
def terminal(monkeypatch):
    if not hasattr(os, "openpty"):
        pytest.skip("no pty")
    keys, screen = os.openpty()
    with open(screen) as stream:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", stream)
        yield lambda text: os.write(keys, text)
    os.close(keys)


def later(action, *arguments):
    threading.Timer(0.3, action, arguments).start()


def test_an_enter_too_many_confirms_nothing(terminal):
    router = ManualRouter(3, timeout_s=20)
    later(terminal, b"\n\n\n")
    router.route(["1"])
    router.timeout_s = 0.3
    with pytest.raises(InstrumentError, match="no answer"):
        router.route(["2"])


@pytest.mark.parametrize("keyboard", ["terminal", "pipe"])
def test_a_withdrawn_question_swallows_no_later_answer(keyboard, terminal, monkeypatch):
    out, into = os.pipe()
    with open(out) as pipe, open(into, "wb", buffering=0) as writer:  # noqa: PTH123
        if keyboard == "pipe":
            monkeypatch.setattr(sys, "stdin", pipe)
        later((cancel := threading.Event()).set)
        with pytest.raises(Cancelled):
            ManualRouter(3).route(["1"], cancel)
        later(writer.write if keyboard == "pipe" else terminal, b"\n")
        ManualRouter(3, timeout_s=20).route(["1"])


def test_a_notebook_s_own_input_is_used_and_let_go_of(monkeypatch):
    shown, waiting = [], []

    def notebook_input(text):
        shown.append(text)
        waiting.append(threading.current_thread())
        while len(shown) == 1:
            time.sleep(0.01)

    monkeypatch.setattr(sys, "stdin", None)
    monkeypatch.setattr(builtins, "input", notebook_input)
    with pytest.raises(InstrumentError, match="no answer"):
        ManualRouter(3, timeout_s=0.2).route(["1"])
    assert not waiting[0].is_alive()
    ManualRouter(3).route(["2"])
    assert re.search(r"(?s)source 1 to input 2.*Press Enter", shown[1])
    assert ManualRouter(3).timeout_s > 16 * 3600
