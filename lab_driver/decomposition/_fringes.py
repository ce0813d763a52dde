"""Each plate's zero and each heater's offset and slope, from single-photon fringes.

A part inside a mesh cannot be lit alone, so all fringes are fitted at once. Splitter ratios and
retardances are fitted too, so that they bias nothing.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lab_driver._brief import brief_repr
from lab_driver._caveats import warn_all
from lab_driver._types import Floats
from lab_driver.decomposition._hardware import Hardware, least_squares
from lab_driver.decomposition._layout import Layout
from lab_driver.errors import RunError

_STRETCHES = np.linspace(0.5, 1.7, 121)
_TRIALS, _PASSES, _STARTS, _STEPS = 12, 6, 8, 25
_SETTINGS_AT_ONCE = 64
_WORST_RESIDUAL = 0.02
# Some combinations act as port phases. This keeps them where they were.
_PRIOR = 0.01


@dataclass(frozen=True)
class Calibration:
    """What fringes say of a bench's actuators, by the name of the element.

    Attributes
    ----------
    layout : Layout
    heaters : mapping
        ``offset_rad`` and ``slope_rad_per_mw`` of each.
    plates : mapping
        ``zero_deg`` of each.
    residual : float
        The rms misfit of the output probabilities.
    """

    layout: Layout
    heaters: Mapping[str, Mapping[str, float]]
    plates: Mapping[str, Mapping[str, float]]
    residual: float

    __repr__ = brief_repr


def _without_losses(counts: Floats) -> Floats:
    """Scale rows and columns until all sum to 1, as those of |U|² do."""
    shares = counts.clip(0) + 0.1
    for _ in range(500):
        shares /= shares.sum(axis=-1, keepdims=True)
        shares /= shares.sum(axis=-2, keepdims=True)
    return shares


def _stretch(heating: Floats, shares: Floats) -> float:
    """Return one fringe's frequency over the nominal one."""
    curves, misfits = shares.reshape(len(heating), -1), []
    for stretch in _STRETCHES:
        waves = np.column_stack([heating**0, np.cos(stretch * heating), np.sin(stretch * heating)])
        misfits.append(np.sum((curves - waves @ np.linalg.lstsq(waves, curves)[0]) ** 2))
    is_clear = len(heating) > 4 and max(misfits) > 5 * min(misfits)
    return float(_STRETCHES[np.argmin(misfits)]) if is_clear else 1.0


def _coarse_pass(
    hardware: Hardware, angles: Floats, shifts: Floats, free: Sequence[int], shares: Floats
) -> None:
    """Give each part in turn the shift, over its whole period, that fits best."""
    product = hardware.matrix(angles + shifts, 0 * shifts)
    before = np.tile(np.eye(hardware.layout.modes, dtype=complex), (len(angles), 1, 1))
    for place, kind in enumerate(hardware.kinds):
        rows, matrix, *_ = hardware.block(place, angles[:, place] + shifts[place], 0.0)
        if place in free:
            turns = np.arange(_TRIALS) / _TRIALS * (2 * np.pi if kind == "phase" else np.pi)
            others = hardware.block(place, angles[:, place] + shifts[place] + turns[:, None], 0.0)[
                1
            ]
            after = product @ (matrix @ before[:, rows]).conj().swapaxes(-1, -2)
            trials = product + after @ (others - matrix) @ before[:, rows]
            best = int(np.sum((np.abs(trials) ** 2 - shares) ** 2, axis=(1, 2, 3)).argmin())
            shifts[place] += turns[best]
            product, matrix = trials[best], others[best]
        before[:, rows] = matrix @ before[:, rows]


def fit_fringes(
    layout: Layout,
    settings: Sequence[Mapping[str, float]],
    heating_rad: Mapping[str, Floats],
    swept: Sequence[str],
    counts: Floats,
) -> tuple[dict[str, float], dict[str, float], float]:
    """Return what to add to each setting, the factor on each heater's slope, and the residual.

    Parameters
    ----------
    layout : Layout
    settings : sequence of mapping
        What the actuators read at each point.
    heating_rad : mapping
        The part of each heater's phase that its nominal slope ascribes to heating.
    swept : sequence of str
        The element whose fringe each point belongs to, if any.
    counts : ndarray, shape (points, outputs, inputs)
    """
    hardware, shares = Hardware(layout), _without_losses(counts)
    angles = np.array([hardware.angles(each) for each in settings])
    names = [name for name in settings[0] if name not in layout.port_phases]
    free, parts = hardware.places(names).tolist(), len(hardware.names)
    heating, start = np.zeros_like(angles), np.zeros((3, parts))
    for name, place in zip(heating_rad, hardware.places(heating_rad), strict=True):
        if place in free:
            heating[:, place], own = heating_rad[name], np.array(swept) == name
            start[1, place] = _stretch(heating[own, place], shares[own]) - 1

    def rows(x: Floats) -> Iterator[tuple[Floats, Floats]]:
        shifts, stretches, flaws = np.split(x, 3)
        for first in range(0, len(angles), _SETTINGS_AT_ONCE):
            some = slice(first, first + _SETTINGS_AT_ONCE)
            true = angles[some] + shifts + stretches * heating[some]
            model, by_angle, by_flaw = hardware.derivatives(true, flaws)
            by_stretch = by_angle * heating[some].T[:, :, None, None]
            slopes = 2 * (model.conj() * np.concatenate([by_angle, by_stretch, by_flaw])).real
            yield (np.abs(model) ** 2 - shares[some]).ravel(), slopes.reshape(len(x), -1).T

    # A part without an actuator gets a shift too, but one that costs more.
    prior = np.full((3, parts), 30 * _PRIOR)
    prior[0, free] = _PRIOR
    rng, best, residual = np.random.default_rng(0), start.ravel(), np.inf
    converged = False
    for attempt in range(_STARTS):
        guess = start.copy()
        guess[0, free] = rng.uniform(-np.pi, np.pi, len(free)) * (attempt > 1)
        for _ in range(_PASSES * bool(attempt)):
            _coarse_pass(hardware, angles + start[1] * heating, guess[0], free, shares)
        guess[0] = _centred(guess[0], hardware)
        x, _, settled = least_squares(rows, guess.ravel(), prior.ravel(), _STEPS)
        if (misfit := np.sqrt(sum(r @ r for r, _ in rows(x)) / shares.size)) < residual:
            best, residual, converged = x, float(misfit), settled
        if residual < _WORST_RESIDUAL / 2:
            break
    if residual > _WORST_RESIDUAL:
        raise RunError(
            f"the fringes do not fit the layout ({layout}): the output probabilities are off by "
            f"{residual:.2g}. Check which actuator sets which element, and the count rates"
        )
    if not converged:
        best, _, converged = least_squares(rows, best, prior.ravel(), 4 * _STEPS)
        residual = float(np.sqrt(sum(r @ r for r, _ in rows(best)) / shares.size))
    warn_all(["the fit of the fringes did not converge: verify what it sets"] * (not converged))
    shifts, stretches, _ = np.split(best, 3)
    factors = dict(zip(hardware.names.tolist(), (1 + stretches).tolist(), strict=True))
    return hardware.settings(_centred(shifts, hardware), names), factors, residual


def _centred(shifts: Floats, hardware: Hardware) -> Floats:
    half = np.where(hardware.kinds == "phase", np.pi, np.pi / 2)
    return (shifts + half) % (2 * half) - half
