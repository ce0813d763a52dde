"""What a fit found, in numbers and in words: the flaws, what limits the error, and warnings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._choice import rivals
from lab_driver.characterization._choice.choose import FREE_STRETCH, UNKNOWN_GAMMA_SIGMA
from lab_driver.characterization._choice.evidence import CLEAR
from lab_driver.characterization._choice.solution import Solution
from lab_driver.characterization._data.coverage import listed, numbered
from lab_driver.characterization._errors.budget import Whole
from lab_driver.characterization._fit.symmetric import square_root
from lab_driver.characterization._result import Flaw, Result
from lab_driver.characterization._terms.powers import Powers
from lab_driver.characterization._terms.visibilities import USUAL_SIGMA
from lab_driver.optics._internal import Gauge

_DB_PER_NEPER = 20 / np.log(10)
_DRAWS = 40
_LARGE_LOSS_DB = 1.0
_USELESS_SHARE = 0.25
_MORE_PAIRS = "scan more pairs of inputs"


def _loss_db(values: Floats) -> float:
    side = round(len(values) ** 0.5)
    square = values.reshape(side, side)
    half = (np.tril(square, -1) + 1j * np.triu(square, 1)) / 2**0.5
    return float(
        _DB_PER_NEPER
        * np.ptp(np.linalg.eigvalsh(half + half.conj().T + np.diag(square.diagonal())))
    )


class _Kind(NamedTuple):
    """How a flaw is measured, what is said of it, and what would remove its share of the error."""

    name: str
    unit: str
    size: Callable[[Floats], float]
    found: str
    cause: str
    remedy: str = ""


_KINDS = {
    "loss": _Kind(
        "inner_loss", "dB", _loss_db, "loss inside differs by {} dB between modes",
        "loss inside the device", _MORE_PAIRS,
    ),
    "coupling": _Kind(
        "coupling_wander", "%", lambda v: 100 * float(np.sqrt(np.mean(v**2))),
        "the outputs' couplings wander by {} % during the run", "the wander of the couplings",
        f"steady the output fibres, or {_MORE_PAIRS}",
    ),
    "replugging": _Kind(
        "replugging_wander", "%", lambda v: 100 * float(np.sqrt(np.mean(v**2))),
        "the outputs' couplings wander by {} % from route to route", "the wander of the couplings",
        "steady the output fibres",
    ),
    "port_turn": _Kind(
        "turn_of_the_ports", "°", lambda v: float(np.degrees(np.sqrt(np.mean(v**2)))),
        "the half-wave plates' zeros turn the ports by {}°", "the zeros of the half-wave plates",
        "find those between crossed polarizers, or use two quarter-wave plates at each port",
    ),
    "overlap": _Kind(
        "overlap_spread", "", lambda v: float(np.ptp(v)), "the pairs' overlaps differ by up to {}",
        "overlaps that differ between pairs", "match the inputs' polarizations",
    ),
    "reference": _Kind(
        "reference_offset", "", lambda v: float(v[0]),
        "the mode matching differs from the reference splitter's by {}",
        "doubt about the reference splitter", _MORE_PAIRS,
    ),
    "dead_time": _Kind(
        "dead_time", "%", lambda v: 100 * float(v[0]),
        "dead time takes {} % at the brightest detector", "the detectors' dead time",
        "lower the count rates",
    ),
    "stretch": _Kind(
        "envelope_stretch", "%", lambda v: 100 * float(np.expm1(v[0])),
        "the dips' width was corrected by {} %", "the width of the dips", "scan more delays",
    ),
    "shape": _Kind(
        "envelope_shape", "%", lambda v: 100 * float(np.abs(v).max()),
        "the dips' shape was corrected by up to {} % of their depth", "the shape of the dips",
        "scan farther into the wings",
    ),
    "chance": _Kind(
        "accidentals", "%", lambda v: 100 * float(v[0]),
        "accidental coincidences of {} % of the pairs were fitted, and lower γ",
        "accidental coincidences",
        "measure the accidentals",
    ),
    "floor": _Kind(
        "accidental_floor", "counts", lambda v: float(v[0]),
        "a flat floor of {} accidental coincidences a point, or a second, was fitted",
        "accidental coincidences", "measure the accidentals",
    ),
}  # fmt: skip


def _with_error(value: float, sigma: float) -> str:
    digits = int(np.clip(-np.floor(np.log10(sigma / 3 + 1e-12)), 0, 6))
    return f"{value:.{digits}f} ± {sigma:.{digits}f}"


def measure_flaws(solution: Solution, whole: Whole, rng: np.random.Generator) -> tuple[Flaw, ...]:
    """Return each flaw's size, from its posterior under the widest prior that the data allow."""
    parameters, flaws = whole.model.parameters, []
    mean = parameters.vector(whole.state) + whole.shift
    for name, weighing in solution.weighings.items():
        kind, own = _KINDS[name], mean[parameters.place[name]]
        noise = [
            rng.normal(size=(_DRAWS, len(c))) @ square_root(c)
            for c in whole.information.covariance_of(name)
        ]
        drawn = np.array([kind.size(each) for each in own + np.hstack(noise)])
        found = weighing.gain > CLEAR and solution.model.parameters.widths[name] > 0
        # The data see only some of the couplings, and the others are like those.
        value = float(drawn.mean()) if name == "coupling" and found else kind.size(own)
        value = max(value, 0.0) if np.all(parameters.slices[name].lower == 0) else value
        sigma = float(np.sqrt(np.mean((drawn - value) ** 2)))
        if name == "coupling" and found:
            sigma = float(np.hypot(sigma, value / np.sqrt(len(own))))
        flaws.append(Flaw(kind.name, value, sigma, kind.unit, found, whole.shares[name]))
    return tuple(flaws)


def verdict(solution: Solution, result: Result, shares: dict[str, float]) -> tuple[str, ...]:
    """Say what was found, what limits the error, and whether counting longer would help."""
    kinds = {kind.name: kind for kind in _KINDS.values()}
    found = [flaw for flaw in result.model.flaws if flaw.found]
    lines = []
    if solution.model.parameters.widths.get("stretch") == FREE_STRETCH:
        # Corrections of what was only a first guess would mean nothing to the reader.
        found = [flaw for flaw in found if not flaw.name.startswith("envelope")]
        lines.append("the envelope was learnt from the dips")
    for flaw in found:
        line = kinds[flaw.name].found.format(_with_error(flaw.value, flaw.sigma))
        if flaw.name == "overlap_spread" and result.overlaps is not None:
            pairs = [block.inputs for block in solution.model.blocks if block.envelope]
            overlaps = result.overlaps[:: solution.problem.internal, :: solution.problem.internal]
            worst = min(pairs, key=overlaps.__getitem__)
            a, b = sorted(result.inputs[column] + 1 for column in worst)
            line += f": inputs {a} and {b} overlap least, at {overlaps[worst]:.3f}"
        elif flaw.name == "inner_loss" and result.model.kind == "block":
            line += ", counting light that leaves by ports that were not measured"
        lines.append(line)
    for term in solution.model.terms:
        if isinstance(term, Powers):
            lines.append(
                f"the powers agree with the matrix within {term.noise:.1%} of a mean reading"
            )
        elif not term.noise_is_known:
            lines.append(f"the visibilities scatter by {USUAL_SIGMA * term.scatter**0.5:.2g}")
    if result.model.scatter > 1:
        lines.append(
            f"the data scatter {result.model.scatter:.1f} times as much as the model allows"
        )
    lines = lines or ["the data show no flaw of the bench"]
    # The cause that is named is one of the larger of the two errors.
    unseen = {flaw.name for flaw in result.model.flaws if not flaw.found}
    doubts = {name for name in shares if name in _KINDS and _KINDS[name].name in unseen}
    systematic = (result.systematic_error or 0) > (result.statistical_error or 0)
    causes = [name for name in shares if name == "rivals" or (name in doubts) == systematic]
    whole, limit = result.whole_error or 0.0, max(causes, key=lambda name: shares[name])
    limit = limit if shares[limit] else max(shares, key=lambda name: shares[name])
    counted = any(block.is_scan for block in solution.model.blocks)
    counting = shares["noise"] / result.model.scatter * counted
    cause, remedy = "counting noise" if counted else "the noise of the data", ""
    if limit == "rivals":
        cause, remedy = "other matrices that fit too", _MORE_PAIRS
    elif limit != "noise":
        cause, remedy = _KINDS[limit].cause, _KINDS[limit].remedy
        if _KINDS[limit].name not in {flaw.name for flaw in result.model.flaws if flaw.found}:
            cause += ", which the data can neither show nor exclude"
    elif result.model.scatter**2 > 2:
        cause = "scatter that nothing explains"
    scanned = {frozenset(block.inputs) for block in solution.model.blocks if block.envelope}
    if len(scanned) == math.comb(len(solution.problem.ports.inputs), 2):
        remedy = remedy.removesuffix(_MORE_PAIRS).removesuffix(", or ")
    longer = np.sqrt(max(whole**2 - 0.75 * counting**2, 0.0))
    advice = (
        f"counting four times as long would bring the whole error from {whole:.2g} to about "
        f"{longer:.2g}"
    )
    if longer > 0.87 * whole:
        advice = (
            "counting longer would hardly help" if counted else "repeat the measurement to lower it"
        )
    return (*lines, f"the error is limited by {cause}", advice + f"; {remedy}" * bool(remedy))


def remarks(solution: Solution, result: Result, gauge: Gauge, calibrated: bool) -> list[str]:
    """Return the warnings about a result that can still be used."""
    from scipy.sparse.csgraph import connected_components

    found, blocks, gamma = (
        [*solution.problem.notes, *solution.notes],
        solution.model.blocks,
        result.gamma,
    )
    if any(block.timing == "loose" for block in blocks):
        found.append(
            "some scans have too few delays to place their dips, so the overlap at each delay was "
            "fitted, and γ is only a lower limit"
        )
    elif (gamma.sigma or 0) > UNKNOWN_GAMMA_SIGMA:
        found.append("these counts do not fix the mode matching γ; measure a reference splitter")
    elif not calibrated:
        found.append("no reference splitter was measured, so γ is estimated from the dips")
    if solution.gamma > 1 + 4 * (gamma.sigma or 0):
        found.append("γ would be above 1: the photons overlap better than their spectra say")
    if {"chance", "floor"} & solution.model.parameters.place.keys() and not result.model.flaws:
        found.append("the counts hold accidental coincidences, which were fitted")
    if result.dispersion > 1:
        found.append(
            f"the variance of the counts is {result.dispersion:.1f} times Poisson's, "
            "and the error bars allow for that"
        )
    if result.model.scatter > 1:
        found.append(
            f"scatter remains that nothing explains, so the error bars were widened "
            f"{result.model.scatter:.1f} times"
        )
    for flaw in result.model.flaws:
        if (
            flaw.name == "inner_loss"
            and flaw.value > _LARGE_LOSS_DB
            and flaw.found
            and result.unitary is not None
        ):
            found.append(
                "the device is far from unitary: loss inside, or light that leaves by other "
                f"ports, differs by {flaw.value:.1f} dB. Use the matrix, not the nearest unitary"
            )
    if (result.whole_error or 0) > _USELESS_SHARE * np.linalg.norm(result.matrix):
        found.append("the data leave much of the matrix open: see its error bars")
    found += rivals.remarks(solution)
    scanned = {column for block in blocks if block.envelope for column in block.inputs}
    inputs = result.inputs[: len(result.inputs) // solution.problem.internal]
    if len(inputs) > 1 and (rest := [p for n, p in enumerate(inputs) if n not in scanned]):
        found.append(f"no scan holds {numbered('input', rest)}; its phases rest on unitarity")
    if result.undetermined_phases:
        names = [f"U[{row + 1},{column + 1}]" for row, column in result.undetermined_phases]
        cause = (
            "too little light"
            if gauge.zeros.sum() == len(names)
            else "too little light or interference"
        )
        found.append(f"the data cannot fix the phases of {listed(names)}: {cause}")
    if solution.problem.symmetry:
        return found
    if gauge.zeros[0].any() or gauge.zeros[:, 0].any():
        found.append(f"the first row or column holds a zero, so the gauge is: {result.gauge}")
    lit = ~gauge.zeros
    block_of_input = np.zeros(lit.shape[1])
    if not lit.all():
        block_of_input = connected_components(lit.T.astype(int) @ lit)[1]
    complex_inputs = (np.abs(gauge.unitary.imag) * lit).max(axis=0) > 0.05
    if len(set(block_of_input[complex_inputs])) > 1:
        found.append("the matrix falls into blocks, and the data cannot fix each one's conjugation")
    return found
