"""The one entry to all the schemes."""

from numbers import Integral
from typing import Any

from lab_driver._caveats import is_result, warn_all
from lab_driver.decomposition._circuit import Circuit
from lab_driver.decomposition._layout import Layout
from lab_driver.decomposition._mesh import mesh_settings
from lab_driver.decomposition._target import (
    NEGLIGIBLE_DISTANCE,
    as_unitary,
    describe_move,
    unitary_of,
)


def decompose(unitary: Any, scheme: str, internal_modes: int = 1) -> Circuit:
    """Return the optical elements whose product is a unitary, global phase included.

    Parameters
    ----------
    unitary : array_like of shape (m, m), or Result
        ``U[output, input]``, where mode = path × ``internal_modes`` + internal mode. A matrix that
        is nearly unitary, or a lossy result, is moved to the nearest unitary, with a warning.
    scheme : {"reck", "clements", "spatial-internal"}
        A triangular mesh, a rectangular one, or one whose paths carry several modes each.
    internal_modes : int
        How many modes share a path in the spatial-internal scheme. Two are polarizations, and give
        waveplate angles.

    Returns
    -------
    Circuit
        Its ``elements`` come in the order in which light meets them. ``settings`` gives each
        phase in radians and each waveplate's angle in degrees, by name.

    Raises
    ------
    InputError
        If the matrix is not square, is far from unitary, or does not divide into such paths.

    Examples
    --------
    >>> from lab_driver.optics import haar_unitary
    >>> target = haar_unitary(3, seed=0)
    >>> circuit = decompose(target, "clements")
    >>> list(circuit.settings)[:2]
    ['c1_phi', 'c1_theta']
    >>> bool(abs(circuit.matrix() - target).max() < 1e-12)
    True
    """
    if is_result(unitary):
        target, distance, notes = unitary_of(unitary)
    else:
        target, distance = as_unitary(unitary)
        notes = [describe_move(distance)] * (distance > NEGLIGIBLE_DISTANCE)
    if isinstance(internal_modes, Integral):
        internal_modes = int(internal_modes)
    layout = Layout(scheme, len(target), internal_modes)
    warn_all(notes)
    if internal_modes == 1:
        return Circuit(layout, mesh_settings(target, layout).tolist(), target, distance)

    from lab_driver.decomposition._blocks import split_into_blocks

    blocks = split_into_blocks(target, layout)
    values = blocks.plate_settings().tolist() if internal_modes == 2 else blocks.matrices()
    return Circuit(layout, values, target, distance)
