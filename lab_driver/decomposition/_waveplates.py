"""Waveplate angles for a polarization unitary, in closed form.

With R a rotation and X the Pauli matrix, plates at a1, a2 and a3, met in that order, give
Q(a3) H(a2) Q(a1) = -R(a3) exp(-i t X) R(-a1), where t = 2 a2 - a1 - a3. Its real part is a rotation
by a3 - a1 and its imaginary part a reflection set by a3 + a1, so the angles can be read off.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

_NOISE = 2e-15


def wrap(values: ArrayLike, period: float) -> NDArray[np.float64]:
    """Return the values in [0, period), with those that fall short of it only by rounding at 0."""
    wrapped = np.mod(values, period)
    return np.where(wrapped > period * (1 - 1e-15), 0.0, wrapped)


def _direction(y: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.hypot(x, y) < _NOISE, 0.0, np.arctan2(y, x))


def plate_angles(special: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Return the quarter-, half- and quarter-wave plate angles, in degrees, of SU(2) matrices."""
    top = -(special[..., 0, 0] + special[..., 1, 1].conj()) / 2
    bottom = -(special[..., 1, 0] - special[..., 0, 1].conj()) / 2
    difference = _direction(bottom.real, top.real)
    total = _direction(top.imag, -bottom.imag)
    twist = np.arctan2(np.hypot(top.imag, bottom.imag), np.hypot(top.real, bottom.real))
    angles = np.stack([total - difference, total + twist, total + difference], axis=-1) / 2
    return wrap(np.degrees(angles), 180)


def general_settings(unitaries: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Return three plate angles in degrees and a phase in radians for each 2 × 2 unitary."""
    phase = wrap(np.angle(np.linalg.det(unitaries)), 2 * np.pi) / 2
    special = unitaries * np.exp(-1j * phase)[:, None, None]
    return np.column_stack([plate_angles(special), phase])


def diagonal_settings(phases: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the same for ``diag(exp(i phases))``, with both quarter-wave plates at 45°."""
    half_wave = wrap(np.degrees(phases[:, 0] - phases[:, 1]) / 4 + 135, 180)
    quarter_wave = np.full(len(phases), 45.0)
    return np.column_stack([quarter_wave, half_wave, quarter_wave, phases.mean(axis=1)])
