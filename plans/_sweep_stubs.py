"""The sweeps of the scattershot protocol."""

import itertools
import math
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from lab_driver.plans._effort import SWEEP_POINTS_A_WIDTH, SWEEP_WINGS_FWHM, sweep_points
from lab_driver.plans._heralded_stubs import Heralded, dither
from lab_driver.plans._schedule import singles_states
from lab_driver.plans._target_stubs import allow, assess, goal
from lab_driver.plans._two_photon_stubs import POINT_S
from lab_driver.runs._internal import SCAN, SINGLES


class Sweeper:
    """Moves the two photons through all the others, in opposite directions so that they cross."""

    def __init__(self, bench: Heralded, arrivals: NDArray[np.float64], budget_s: float) -> None:
        self._bench, self._budget_s, self._numbers = bench, budget_s, itertools.count()
        fixed = arrivals[2:] if len(arrivals) > 2 else arrivals.mean(keepdims=True)
        self._centres_fs = (fixed.max() + fixed.min()) / 2 - arrivals[:2]
        side = math.ceil(
            (np.ptp(fixed) / 2 / bench.fwhm_fs + SWEEP_WINGS_FWHM) * SWEEP_POINTS_A_WIDTH
        )
        self._steps = np.arange(-side, side + 1)

    def sweep(self, sweeps: int, dwell_s: float) -> MsgGenerator[None]:
        """Sweep in each placement. The settings of the plates share the sweeps."""
        bench, session, wiring = self._bench, self._bench.session, self._bench.wiring
        points = sweep_points(wiring, sweeps, len(self._steps))
        dwell_s = min(dwell_s, 0.999 * (self._budget_s - session.counted_s) / points)
        session.expected_s = session.counted_s + points * dwell_s
        for placement in wiring.placements if dwell_s > 0 else ():
            settings = bench.scan_settings(placement)
            for setting in settings:
                for number in itertools.islice(self._numbers, math.ceil(sweeps / len(settings))):
                    offsets = (self._steps * (-1) ** number + dither(number)) / SWEEP_POINTS_A_WIDTH
                    delays_fs = self._centres_fs + np.outer(offsets * bench.fwhm_fs, [1, -1])
                    yield from bench.sweep(SCAN, str(number), setting, delays_fs, dwell_s)
            # Heralded singles do not depend on the delays, so the stages may stay where they are.
            for states in singles_states(wiring, wiring.inputs) if wiring.internal > 1 else ():
                yield from session.count(SINGLES, number, bench.setting(states, placement), dwell_s)

    def reach(self, target_error: float, analysis: dict[str, Any]) -> MsgGenerator[None]:
        """Sweep on, in ever longer rounds, until the error bars are down to the target."""
        session, wiring, length = self._bench.session, self._bench.wiring, len(self._steps)
        rounds: list[tuple[float, float]] = []
        while True:
            design = yield from assess(session, analysis)
            most_s = yield from allow(session, design, target_error, self._budget_s, rounds)
            if not most_s:
                return
            wanted_s = session.counted_s * ((design.error / goal(target_error)) ** 2 - 1)
            round_s = float(np.clip(wanted_s, 0.05 * most_s, most_s))
            sweeps = max(2, math.ceil(round_s / POINT_S / length / len(wiring.placements)))
            yield from self.sweep(sweeps, round_s / sweep_points(wiring, sweeps, length))
