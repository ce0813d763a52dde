"""The one entry to all the schemes."""

import warnings
from numbers import Integral

from numpy.typing import ArrayLike

from lab_driver.decomposition._circuit import Circuit
from lab_driver.decomposition._layout import Layout
from lab_driver.decomposition._mesh import mesh_settings
from lab_driver.decomposition._target import NEGLIGIBLE_DISTANCE, as_unitary, describe_move
from lab_driver.errors import LabDriverWarning


def decompose(unitary: ArrayLike, scheme: str, internal_modes: int = 1) -> Circuit:
    """Return the optical elements whose product is a unitary, global phase included.

    Parameters
    ----------
    unitary : array_like
        ``U[output, input]``, where mode = path × ``internal_modes`` + internal mode. A matrix that
        is nearly unitary is moved to the nearest unitary, with a warning.
    scheme : {"reck", "clements", "spatial-internal"}
    internal_modes : int
        How many modes share a path in the spatial-internal scheme. Two are polarizations, and give
        waveplate angles.

    Raises
    ------
    InputError
        If the matrix is not square, is far from unitary, or does not divide into such paths.
    """
    target, distance = as_unitary(unitary)
    if isinstance(internal_modes, Integral):
        internal_modes = int(internal_modes)
    layout = Layout(scheme, len(target), internal_modes)
    if distance > NEGLIGIBLE_DISTANCE:
        warnings.warn(describe_move(distance), LabDriverWarning, stacklevel=2)
    if internal_modes == 1:
        return Circuit(layout, mesh_settings(target, layout).tolist(), target, distance)

    from lab_driver.decomposition._blocks import split_into_blocks

    blocks = split_into_blocks(target, layout)
    values = blocks.plate_settings().tolist() if internal_modes == 2 else blocks.matrices()
    return Circuit(layout, values, target, distance)
