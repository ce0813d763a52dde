"""Turning waveplates to the best visibility, with no knowledge of their kinds or order.

Light that passes a plate at the angle θ holds only the harmonics 0, 2θ and 4θ in its intensities,
so five angles of each plate fix the visibility at all angles. That grid finds the highest hill
wherever it lies, which turning one plate after another does not. Counts near the top refine it.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from bluesky.utils import MsgGenerator

from lab_driver._types import Floats
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._session import Session
from lab_driver.runs import Setting

ALIGN = "align"
MOST_ROTATORS = 4

_GRID_DEG = 36.0 * np.arange(5)
_STEPS_DEG = (12.0, 8.0, 6.0, 5.0)
_WANTED_COUNTS = 3000.0
_LONGEST_DWELLS = 10.0
# Loss that depends on the polarization adds harmonics, so no count is trusted beyond this.
_MODEL_ERROR = 0.001


def turned(setting: Setting, names: Sequence[str], angles_deg: Sequence[float] | Floats) -> Setting:
    """Return the setting with these rotators at other angles."""
    angles = (round(float(angle) % 180, 2) for angle in angles_deg)
    return Setting.of(setting.route, dict(setting.states) | dict(zip(names, angles, strict=True)))


def best_visibility(
    session: Session,
    setting: Setting,
    names: Sequence[str],
    *,
    pair: tuple[int, int],
    sign: int,
    centre_and_wing_fs: tuple[float, float],
    dwell_s: float,
) -> MsgGenerator[Setting]:
    """Return the setting with the deepest dip (``sign`` 1) or the highest peak of two detectors."""
    first = yield from session.count(ALIGN, "rate", setting, dwell_s, centre_and_wing_fs[1:])
    dwell_s *= float(np.clip(_WANTED_COUNTS / max(first.pairs[pair], 1), 1, _LONGEST_DWELLS))
    if first.pairs[pair] * dwell_s / first.duration_s < _WANTED_COUNTS / 3:
        yield from session.note("few pairs arrive, so the best angles are rough; count for longer")
    size = len(names)
    around = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    session.expected_s += 2 * dwell_s * (len(_GRID_DEG) ** size + len(_STEPS_DEG) * len(around))
    rows: list[list[float]] = []

    def measure(places: Floats) -> MsgGenerator[None]:
        for angles in places:
            counts, there = [0.0, 0.0], turned(setting, names, angles)
            # Every other setting begins where the stage stands already.
            for side in (0, 1) if len(rows) % 2 else (1, 0):
                delay_fs = [centre_and_wing_fs[side]]
                point = yield from session.count(
                    ALIGN, f"{len(rows)}.{side}", there, dwell_s, delay_fs
                )
                counts[side] = point.pairs[pair]
            rows.append([*angles, *counts])

    yield from measure(np.array(list(itertools.product(_GRID_DEG, repeat=size))))
    for step_deg in _STEPS_DEG:
        best = yield from compute(partial(_summit, np.array(rows), sign))
        yield from measure(best + step_deg * around)
    return turned(setting, names, (yield from compute(partial(_summit, np.array(rows), sign))))


def _harmonics(angles_deg: Floats) -> Floats:
    """Return every product of one harmonic of each plate, for each row of angles."""
    table = np.ones((len(angles_deg), 1))
    for twice in np.radians(2 * angles_deg.T):
        own = [0 * twice + 1, np.cos(twice), np.sin(twice), np.cos(2 * twice), np.sin(2 * twice)]
        table = (table[:, :, None] * np.transpose(own)[:, None, :]).reshape(len(table), -1)
    return table


def _summit(rows: Floats, sign: int) -> Floats:
    """Return the best angles, from rows of angles and of counts at the centre and in the wing."""
    from scipy.optimize import minimize

    angles, centre, wing = rows[:, :-2], rows[:, -2], rows[:, -1] + 1
    sigma = np.hypot(np.sqrt((centre + 1) * (1 + centre / wing)) / wing, _MODEL_ERROR)
    design = _harmonics(angles) / sigma[:, None]
    # The weak prior keeps a setting at which no light arrives from raising a false hill.
    covariance = np.linalg.inv(design.T @ design + 25 * np.eye(design.shape[1]))
    weights = covariance @ design.T @ (sign * (1 - centre / wing) / sigma)

    def shortfall(places: Floats) -> Floats:
        # Among equal heights, as along a ridge, this prefers the one that is best known.
        table = _harmonics(np.atleast_2d(places))
        return np.sqrt(((table @ covariance) * table).sum(axis=1)) - table @ weights

    starts = np.vstack([angles, angles + 18])
    found = [
        minimize(lambda x: 1e3 * shortfall(x)[0], start, method="L-BFGS-B")
        for start in starts[np.argsort(shortfall(starts))[:6]]
    ]
    return min(found, key=lambda each: each.fun).x
