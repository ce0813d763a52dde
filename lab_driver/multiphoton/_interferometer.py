"""A matrix or a result, as the thing that photons are sent through."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lab_driver._caveats import is_result, part_in_words, ports_in_words
from lab_driver._types import Floats, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._distribution import MOST_GAIN, checked_ports
from lab_driver.multiphoton._limits import as_matrix

# A matrix that amplifies all light by more than rounding explains is a mistake, not a convention.
_ROUNDING = 0.02


class Draw(NamedTuple):
    """The estimate, or one replicate: a matrix, and the mode matching of each pair of photons."""

    matrix: Matrix
    matching: Floats


@dataclass(frozen=True, eq=False)
class Interferometer:
    """What is known of an interferometer, for photons at some of its inputs.

    Attributes
    ----------
    draws : list of Draw
        The estimate, and then any replicates.
    columns : list of int
        The column of each photon.
    outputs : tuple of int
        The port of each row.
    loss_known : bool
        False if the matrix is lossy and has no absolute scale, as counts give none.
    """

    draws: list[Draw]
    columns: list[int]
    outputs: tuple[int, ...]
    loss_known: bool
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        given: Any,
        inputs: Sequence[int],
        gamma: float | None = None,
        port_losses: bool | None = None,
    ) -> Interferometer:
        """Take a matrix or a result. The arguments are those of `predict`."""
        if gamma is not None and not 0 <= gamma <= 1:
            raise InputError(f"γ must be from 0 to 1, not {gamma}")
        if is_result(given):
            return _measured(given, inputs, gamma, port_losses)
        if port_losses:
            raise InputError("only a result holds port losses; a matrix is taken as it is")
        matrix = as_matrix(given, "the matrix", square=False)
        columns = checked_ports(inputs, matrix.shape[1], "inputs")
        matching = np.full((len(columns),) * 2, 1.0 if gamma is None else gamma)
        gains = np.linalg.svd(matrix[:, np.unique(columns).astype(int)], compute_uv=False)
        notes = []
        if gains.max(initial=0) > MOST_GAIN:
            least = np.linalg.svd(matrix, compute_uv=False).min()
            if least > 1 + _ROUNDING:
                raise InputError(
                    f"the matrix is not unitary: it amplifies all light, by {least:.6g} or more"
                )
            notes.append(
                f"the matrix amplifies some light by {gains.max():.4g}, "
                "so it is taken as known only up to a factor"
            )
        rows = tuple(range(len(matrix)))
        return cls([Draw(matrix, matching)], columns, rows, not notes, tuple(notes))

    def rows(self, ports: Sequence[int], name: str = "outputs") -> list[int]:
        """Return the rows of some outputs."""
        if self.outputs == tuple(range(len(self.outputs))):
            return checked_ports(ports, len(self.outputs), name)
        return _places(ports, self.outputs, "output")


def _places(ports: Sequence[int], known: tuple[int, ...], kind: str) -> list[int]:
    for port in ports:
        if port not in known:
            raise InputError(
                f"the result lacks {kind} {port + 1}, counted from 1: "
                f"its {kind}s are {ports_in_words(known)}"
            )
    return [known.index(port) for port in ports]


def _measured(
    result: Any, inputs: Sequence[int], gamma: float | None, port_losses: bool | None
) -> Interferometer:
    columns = _places(inputs, tuple(result.inputs), "input")
    replicates = () if result.matrix_replicates is None else result.matrix_replicates
    matrices, notes = np.array([result.matrix, *replicates]), []
    # In a whole device unitarity tells the ports' losses from the matrix. In a part nothing does.
    if port_losses or (port_losses is None and result.unitary is None):
        if result.output_transmission is not None:
            matrices = matrices * _passed(result, "output", len(matrices))[:, :, None]
            matrices = matrices * _passed(result, "input", len(matrices))[:, None, :]
        elif port_losses:
            raise InputError("this result holds no port losses")
    if result.unitary is None and (port_losses is False or result.output_transmission is None):
        notes.append(
            f"the result holds only {part_in_words(result)}, and without port losses each output "
            "has an unknown factor: only ratios for one outcome, such as visibilities, are fixed"
        )
    # The whole error may scatter even the replicates of a unitary into loss and gain.
    gains = np.linalg.svd(matrices, compute_uv=False)
    is_unitary = result.unitary is not None and bool(np.abs(gains - 1).max() < MOST_GAIN - 1)
    matchings = _matchings(result, columns, len(matrices))
    if gamma is not None:
        matchings[:] = gamma
    draws = list(map(Draw, matrices, matchings))
    return Interferometer(draws, columns, tuple(result.outputs), is_unitary, tuple(notes))


def _passed(result: Any, side: str, count: int) -> Floats:
    """Return the ports' amplitude transmissions: the estimate, then draws by their error bars."""
    values, sigma = (getattr(result, f"{side}_transmission{end}") for end in ("", "_sigma"))
    noise = np.random.default_rng(len(side)).normal(size=(count, len(getattr(result, f"{side}s"))))
    noise[0] = 0
    drawn = (1.0 if values is None else values) + noise * np.nan_to_num(
        0 if sigma is None else sigma
    )
    return np.sqrt(np.nan_to_num(drawn, nan=1.0).clip(0))


def _matchings(result: Any, columns: list[int], count: int) -> Floats:
    """Return the photons' mode matchings in each draw. All pairs move with the replicates of γ."""
    common = result.gamma.value
    own = np.full((len(columns),) * 2, common)
    if result.overlaps is not None:
        pairs = result.overlaps[np.ix_(columns, columns)]
        # No scan had two photons in one input.
        own = np.where(np.isfinite(pairs) & np.not_equal.outer(columns, columns), pairs, own)
    shifts = np.zeros(count)
    if result.gamma_replicates is not None and len(result.gamma_replicates) == count - 1:
        shifts[1:] = result.gamma_replicates - common
    return (own + shifts[:, None, None]).clip(0, 1)
