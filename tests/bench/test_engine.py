import asyncio
import math
import re
import signal
import threading
import time

import bluesky.plan_stubs as bps
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from ophyd.status import Status

from lab_driver.bench import Bench
from lab_driver.bench._jobs.engine import run_plan
from lab_driver.errors import LabDriverError, RunError

pytestmark = pytest.mark.skipif(
    threading.current_thread() is not threading.main_thread(), reason="handles signals"
)


class SlowToReport:
    """A motor whose moves are reported one by one, long after it was stopped."""

    name, parent = "motor", None

    def __init__(self):
        self.statuses = []

    def set(self, position):
        self.statuses.append(Status())
        return self.statuses[-1]

    def stop(self, *, success):
        self.loop = asyncio.get_running_loop()
        self.loop.call_soon(self._report)

    def _report(self):
        if self.statuses:
            self.statuses.pop().set_finished()
            time.sleep(0.05)
            self.loop.call_soon(self._report)


def test_moves_that_are_reported_after_ctrl_c_print_no_traceback(caplog):
    motor = SlowToReport()

    def plan():
        for position in range(20):
            yield from bps.abs_set(motor, position, group="moves")
        signal.raise_signal(signal.SIGINT)
        yield from bps.wait("moves")

    with pytest.raises(RunError, match="interrupted"):
        run_plan(plan())
    still_running = motor.loop.is_running()
    time.sleep(0.3)
    assert caplog.text == ""
    assert not still_running


def test_ctrl_c_as_the_plan_ends_is_a_plain_interruption():
    def plan():
        yield from bps.null()
        signal.raise_signal(signal.SIGINT)
        # The loop is held until the abort has been asked for, and then finds the plan over.
        time.sleep(0.5)

    with pytest.raises(RunError, match="interrupted; all motion has stopped"):
        run_plan(plan())


def test_the_users_own_engine_keeps_its_event_loop(RE):
    async def running_loop():
        return asyncio.get_running_loop()

    run_plan(bps.null())
    assert call_in_bluesky_event_loop(running_loop(), timeout=30) is RE.loop


def test_ctrl_c_names_a_stage_that_could_not_be_stopped(emulated_bench):
    served = emulated_bench(2, transport="tcp")
    served.content["stages"][0] |= {"timeout_s": 0.5, "retries": 1}

    def plan(stage):
        served.emulators["stage1"].inject("drop", times=math.inf)
        yield from bps.abs_set(stage, 1000, group="move")
        signal.raise_signal(signal.SIGINT)
        yield from bps.wait("move")

    with Bench(served.content) as bench, pytest.raises(LabDriverError) as failure:
        run_plan(plan(bench.stages[0]))
    assert re.search("stage1 .* could not be told to stop", str(failure.value))
    assert "all motion has stopped" not in str(failure.value)
