"""What learning costs on a simulated bench, through its devices, its plan and its store."""

import sys
import tempfile
import time

import _harness
import numpy as np

from lab_driver.bench import Bench, learn, program
from lab_driver.optics import fidelity, haar_unitary

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from benches import programmable_bench

MODES, READINGS = 12, 4000
FLAWS = {"static_phase_error_rad": 3, "heater_slope_error": 0.05, "reflectivity_error": 0.015}


def timed(owner, method, spent):
    """Add the CPU time of a simulated instrument's method to ``spent[0]``."""
    work = getattr(owner, method)

    def call(*arguments):
        start = time.thread_time()
        try:
            return work(*arguments)
        finally:
            spent[0] += time.thread_time() - start

    setattr(owner, method, call)


def row():
    content = programmable_bench(MODES, "clements", heater_crosstalk=0.04, **FLAWS)
    phases = content["programming"]["phases"]
    content["programming"]["phases"] = {k: v for k, v in phases.items() if k.startswith("c")}
    light_s, events = [0.0], []

    def note(name, document):
        if name == "event":
            events.append((time.process_time() - light_s[0], time.perf_counter() - light_s[0]))

    with tempfile.TemporaryDirectory() as folder, Bench(content) as bench:
        timed(bench.driver("counter"), "acquire", light_s)
        start, clock = time.process_time(), time.perf_counter()
        chip = learn(bench, f"{folder}/chip", readings=READINGS, callbacks=[note]).chip
        whole_s, found = (time.process_time() - start, time.perf_counter() - clock), []
        for seed in range(5):
            program(bench, target := haar_unitary(MODES, seed), f"{folder}/{seed}", chip=chip)
            found.append(fidelity(bench.table.unitary, target))
    cpu_s, clock_s = np.diff(events, axis=0).T
    figures = f"{1000 * cpu_s.mean():.1f}", f"{1000 * np.median(clock_s):.1f}"
    return [*figures, *(f"{each:.0f}" for each in whole_s), f"{np.median(found):.6f}"]


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Learning on a bench",
        f"`learn` on a simulated {MODES}-mode mesh with 132 heaters and 4 % crosstalk, from "
        f"{READINGS} readings of a photon counter. "
        "The overhead is all but the simulated light: the plan, setting and "
        "reading back the bank, and storing each reading on the disk. It is the mean CPU time, "
        "and the median on the clock, which includes the wait for the disk. "
        "The whole has the simulator, the fit and the report too. "
        "The fidelity is the true one, as the median over five Haar targets set blind.",
        _harness.table(
            ["overhead, CPU ms", "clock, ms", "the whole, CPU s", "clock, s", "fidelity"],
            [row()],
        ),
    )
