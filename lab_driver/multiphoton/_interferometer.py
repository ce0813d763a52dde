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
# A transmission's error bar is mostly the doubt whether a loss is in the port or in the matrix,
# which no detector sees. Their product is known about as well as a fibre's coupling repeats.
_PORT_REPEATABILITY = 0.01
# Keeps the doubt about the ports finite for a device that hardly mixes its paths.
_LEAST_MIXING = 0.05
_SAME_OVERLAP = 1e-6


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
    measured : bool
        True for a result, whose replicates may scatter into loss and gain even if it is a unitary.
    """

    draws: list[Draw]
    columns: list[int]
    outputs: tuple[int, ...]
    loss_known: bool
    measured: bool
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
        return cls([Draw(matrix, matching)], columns, rows, not notes, False, tuple(notes))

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
    elif result.unitary is not None:
        matrices = matrices * _hidden_in_ports(matrices)[:, :, None]
    if result.unitary is None and (port_losses is False or result.output_transmission is None):
        notes.append(
            f"the result holds only {part_in_words(result)}, and without port losses each output "
            "has an unknown factor: only ratios for one outcome, such as visibilities, are fixed"
        )
    gains = np.linalg.svd(matrices[0], compute_uv=False)
    is_unitary = result.unitary is not None and bool(np.abs(gains - 1).max() < MOST_GAIN - 1)
    matchings = _matchings(result, columns, len(matrices))
    if gamma is not None:
        matchings[:] = gamma
    draws = list(map(Draw, matrices, matchings))
    return Interferometer(draws, columns, tuple(result.outputs), is_unitary, True, tuple(notes))


def _noise(seed: int, draws: int, ports: int) -> Floats:
    """Return normal numbers for each port of each replicate, and zeros for the estimate."""
    return np.vstack([np.zeros(ports), np.random.default_rng(seed).normal(size=(draws - 1, ports))])


def _passed(result: Any, side: str, count: int) -> Floats:
    """Return the ports' amplitude transmissions in each draw."""
    values, sigma = (getattr(result, f"{side}_transmission{end}") for end in ("", "_sigma"))
    values = np.nan_to_num(1.0 if values is None else values, nan=1.0)
    spread = np.fmin(np.nan if sigma is None else sigma, _PORT_REPEATABILITY * values)
    noise = _noise(int(side == "input"), count, len(getattr(result, f"{side}s")))
    return np.sqrt((values + spread * noise).clip(0))


def _hidden_in_ports(matrices: Matrix) -> Floats:
    """Return factors on the rows for the part of the loss inside that counts take for port loss.

    M M† holds the loss as the outputs see it. Its diagonal, and that of M† M, went into the ports,
    and are taken to have been as uneven as the rest. With P = |M|², the row factors that even out
    both diagonals have a covariance in proportion to the inverse of 1 − P Pᵀ.
    """
    count, ports = matrices.shape[:2]
    loss = matrices @ matrices.conj().swapaxes(1, 2) * (1 - np.eye(ports))
    spread = np.linalg.norm(loss, axis=(1, 2)) / 2 / max(ports - 1, 1)
    directions, mixing, _ = np.linalg.svd(np.abs(matrices[0]) ** 2)
    # The first direction is a factor common to all rows, which changes nothing.
    sizes = np.append(0, 1 / np.sqrt((1 - mixing[1:] ** 2).clip(_LEAST_MIXING)))
    return np.exp(spread[:, None] * (_noise(2, count, ports) * sizes) @ directions.T)


def _matchings(result: Any, columns: list[int], count: int) -> Floats:
    """Return the photons' mode matchings in each draw.

    All pairs move with the replicates of γ. A pair that was not scanned is given γ, and may be as
    far from it as the others are.
    """
    common, photons = result.gamma.value, len(columns)
    drawn = np.full((count, photons, photons), common)
    if result.overlaps is not None:
        ports = len(result.overlaps)
        offsets = np.nan_to_num(result.overlaps - common) * (1 - np.eye(ports))
        scanned = np.abs(offsets) > _SAME_OVERLAP
        spread = np.sqrt(np.sum(offsets**2) / max(scanned.sum() - 2, 1))
        doubt = np.where(scanned, np.nan_to_num(result.gamma.sigma or 0.0), spread)
        noise = np.triu(_noise(3, count, ports**2).reshape(count, ports, ports), 1)
        offsets = offsets + doubt * (noise + noise.swapaxes(1, 2))
        drawn += offsets[:, columns][:, :, columns]
    if result.gamma_replicates is not None and len(result.gamma_replicates) == count - 1:
        drawn[1:] += (result.gamma_replicates - common)[:, None, None]
    return drawn.clip(0, 1)
