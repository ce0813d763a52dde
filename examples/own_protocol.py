"""A protocol of your own: every pair of inputs, at the dip's centre and on its two flanks.

It needs a name and a plan. Storing, resuming, the analysis and the report come with it.
"""

from itertools import combinations

import numpy as np

from lab_driver import bench, offline
from lab_driver.errors import RunError
from lab_driver.optics import frobenius_error
from lab_driver.plans import stubs
from lab_driver.runs import Setting


class EveryPair(bench.Protocol):
    name = "every-pair"

    def plan(self, lab, request):
        return self.run(lab, request, self.measure)

    def measure(self, session):
        ports = [port + 1 for port in session.wiring.inputs]
        envelope = yield from stubs.expected_dip(session)
        yield from session.count_dark(5.0)
        for port in ports:
            yield from stubs.take_singles(session, Setting.of(f"{port}"), 3, duration_s=2.0)
        for a, b in combinations(ports, 2):
            setting = Setting.of(f"{a},{b}")
            zero_fs = yield from stubs.search_dip(session, [setting], envelope, dwell_s=1.0)
            if zero_fs is None:
                raise RunError(f"inputs {a} and {b} show no dip")
            delays_fs = zero_fs + envelope.fwhm_fs * np.array([-2, -0.5, 0, 0.5, 2])
            yield from stubs.take_scan(session, setting, delays_fs, dwell_s=5.0)


with bench.Bench(bench.simulated_bench(3), protocol=EveryPair()) as lab:
    outcome = bench.characterize(lab)
    error = frobenius_error(outcome.result.unitary, lab.table.unitary)
print(f"error: {error:.2g}; report: {outcome.report}")
assert error < 0.02

# The stored run opens without this file.
again = offline.analyze(outcome.run).result
assert frobenius_error(again.unitary, outcome.result.unitary) < 1e-6
