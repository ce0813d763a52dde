"""The joint fit, from measurements to a result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lab_driver._types import Floats, Matrix, Progress
from lab_driver.characterization import _errors, _goodness, _rivals
from lab_driver.characterization._coverage import listed
from lab_driver.characterization._likelihood import NO_CALIBRATION, Fit, Likelihood
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._result import Result, ScanFit
from lab_driver.characterization._search import Solution, solve
from lab_driver.characterization._shape import Envelopes
from lab_driver.errors import InputError
from lab_driver.optics import Estimate
from lab_driver.optics._internal import Gauge

_ZERO_SIGMAS = 4.0
_LOOSE_PHASE_RAD = 0.5
_UNKNOWN_GAMMA_SIGMA = 0.25
_WILD_DISPERSION = 25.0


def fit_all(measurements: Measurements, envelopes: Envelopes) -> tuple[Solution, Solution | None]:
    """Return the fits of the interferometer and of the reference splitter, which shares its γ."""
    splitter = measurements.calibration
    if splitter is None:
        return solve(measurements, envelopes, NO_CALIBRATION).with_rivals(), None
    try:
        reference = solve(splitter, envelopes, NO_CALIBRATION)
    except InputError as error:
        raise InputError(f"the reference splitter: {error}") from None
    solution = solve(measurements, envelopes, _gamma_of(reference))
    shape = next((block.envelope for block in solution.model.blocks if block.envelope), None)
    if envelopes.kind == "measured" and shape:
        blocks = [replace(b, envelope=shape) if b.envelope else b for b in reference.model.blocks]
        reference = reference.refit(blocks=blocks)
    noise = solution.model.dispersion
    if max(noise) > 1 and solution.probability > 1e-6:
        # One curve is too little to show excess noise, but the same detectors counted it.
        reference = reference.refit(dispersion=tuple(np.maximum(noise, reference.model.dispersion)))
    if (gamma := _gamma_of(reference)) != solution.model.calibration:
        solution = solution.refit(calibration=gamma)
    return solution.with_rivals(), reference


def _gamma_of(reference: Solution) -> Estimate:
    model, fit = reference.model, reference.fit
    sigma = float(np.sqrt(model.covariance(fit)[0][model.gamma_index, model.gamma_index]))
    useless = sigma > _UNKNOWN_GAMMA_SIGMA or _shows_no_dip(reference)
    return NO_CALIBRATION if useless else Estimate(fit.state.gamma, sigma)


def _shows_no_dip(solution: Solution) -> bool:
    return solution.fit.state.gamma * solution.fit.overlap.max() < 0.02


def reported_gauge(solution: Solution, covariance: Floats) -> tuple[Gauge, Matrix]:
    """Return the gauge to report in, and the linear error bars in it, widened by the rivals."""
    model, fit, unitary = solution.model, solution.fit, solution.fit.state.unitary
    steps = _errors.square_root(covariance[: model.turns, : model.turns])
    gauge = Gauge(
        unitary, np.minimum(_ZERO_SIGMAS * _amplitude_sigma(model, fit), 0.3 / len(unitary))
    )
    sigma = _errors.linear_sigma(model, unitary, steps, gauge)
    for rival in solution.rivals:
        offset = np.sqrt(rival.probability) * (gauge(rival.unitary) - gauge.unitary)
        sigma = np.hypot(sigma.real, offset.real) + 1j * np.hypot(sigma.imag, offset.imag)
    return gauge, sigma


def _amplitude_sigma(model: Likelihood, fit: Fit) -> Floats:
    """Return the amplitude that the singles could just tell from zero."""
    sigma = np.zeros((model.modes, model.modes))
    efficiency = np.exp(fit.state.log_efficiency)
    for block in model.blocks:
        if block.envelope is None:
            column, rows = block.inputs[0], block.outputs[:, 0]
            power = efficiency[rows] @ np.abs(fit.state.unitary[rows, column]) ** 2
            sent = efficiency[rows] * block.curves.counts.sum() / max(power, 1e-12)
            noise = np.sqrt(model.dispersion[0] * block.curves.background.sum(axis=1))
            sigma[rows, column] = np.sqrt((0.25 * model.dispersion[0] + noise / 4) / sent.clip(1))
    return sigma.clip(1e-9)


def joint_result(
    measurements: Measurements,
    envelopes: Envelopes,
    bootstrap: int | None,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Result:
    """Return the maximum-likelihood matrix, with its error bars and its tests."""
    solution, reference = fit_all(measurements, envelopes)
    model, fit = solution.model, solution.fit
    covariance, flat = model.covariance(fit)
    gauge, sigma = reported_gauge(solution, covariance)
    gamma = Estimate(fit.state.gamma, float(np.sqrt(covariance.diagonal()[model.gamma_index])))
    if bootstrap is None:
        bootstrap = 200 if model.modes <= 12 else 20 if flat else 100
    replicates = gammas = distinguishable = None
    statistics: list[tuple[float, float]] = []
    if bootstrap:
        drawn, gammas, statistics = _errors.resample(
            model, fit, covariance, flat, bootstrap, rng, progress
        )
        distinguishable = _goodness.distinguishable_probability(model, rng)
        replicates = gauge(_rivals.share_out(drawn, fit.state.unitary, solution.rivals, rng))
        if bootstrap > 1:
            sigma = _errors.spread(replicates, gauge.unitary)
            if (gamma.sigma or 0) < _UNKNOWN_GAMMA_SIGMA:
                gamma = replace(gamma, sigma=float(np.std(gammas, ddof=1)))
    p_value, faults = judge(solution, reference, statistics)
    loose = _loose_phases(gauge, sigma)
    warnings = [*faults, *solution.notes, *_remarks(measurements, solution, gamma, gauge, loose)]
    if distinguishable is not None and distinguishable > _goodness.FALSE_ALARM:
        warnings.append("no interference shows: distinguishable photons would give these counts")
    into, out_of = _transmissions(model, fit)
    return Result(
        unitary=gauge.unitary,
        sigma=sigma,
        gamma=gamma,
        model_fits=not faults,
        method="joint",
        warnings=tuple(warnings),
        gauge=str(gauge),
        replicates=replicates,
        gamma_replicates=gammas,
        input_transmission=into,
        output_transmission=out_of,
        undetermined_phases=loose,
        fits=(*_scan_fits(solution, False), *(_scan_fits(reference, True) if reference else ())),
        p_value=p_value,
        distinguishable_p_value=distinguishable,
        dispersion=max(model.dispersion),
    )


def judge(
    solution: Solution, reference: Solution | None, statistics: list[tuple[float, float]]
) -> tuple[float, list[str]]:
    """Return the p-value of the model, and what is wrong with it, if anything is."""
    model, fit = solution.model, solution.fit
    found = _goodness.misfit(model, fit)
    probabilities = found.probabilities(statistics)
    p_value = min(1.0, 3 * min(probabilities))
    faults = _goodness.blame(model, found, probabilities) if p_value < _goodness.FALSE_ALARM else []
    if faults and (swap := _goodness.swapped_outputs(model)):
        return p_value, [swap, *faults]
    missed = _goodness.missed_dips(model, fit)
    if reference and _shows_no_dip(reference):
        missed.append("the scan of the reference splitter")
    elif reference and reference.probability < 1e-5:
        faults.append("the model does not fit: the reference splitter's dip has another shape")
    if missed:
        faults.insert(0, f"the dip was missed in {listed(missed)}: scan about its zero of delay")
    if max(model.dispersion) > _WILD_DISPERSION and not faults:
        faults.append("the model does not fit: the counts scatter far beyond counting noise")
    return p_value, faults


def _loose_phases(gauge: Gauge, sigma: Matrix) -> tuple[tuple[int, int], ...]:
    unitary = gauge.unitary
    across = np.hypot(sigma.real * unitary.imag, sigma.imag * unitary.real)
    loose = gauge.zeros | (across > _LOOSE_PHASE_RAD * np.abs(unitary) ** 2)
    return tuple((row, column) for row, column in np.argwhere(loose).tolist())


def _remarks(
    measurements: Measurements,
    solution: Solution,
    gamma: Estimate,
    gauge: Gauge,
    loose: tuple[tuple[int, int], ...],
) -> list[str]:
    from scipy.sparse.csgraph import connected_components

    remarks, model = [], solution.model
    if (gamma.sigma or 0) > _UNKNOWN_GAMMA_SIGMA:
        remarks.append("these counts do not fix the mode matching γ; measure a reference splitter")
    elif measurements.calibration is None:
        remarks.append("no reference splitter was measured, so γ is estimated from unitarity")
    if gamma.value > 1 + 4 * (gamma.sigma or 0):
        remarks.append("γ is above 1: the photons overlap better than their spectra say")
    if max(model.dispersion) > 1:
        remarks.append(
            f"the variance of the counts is {max(model.dispersion):.1f} times Poisson's, "
            "and the error bars allow for that"
        )
    if solution.rivals:
        remarks.append(_rivals.remark(solution.fit.state.unitary, solution.rivals))
    scanned = {port for block in model.blocks if block.envelope for port in block.inputs}
    if unscanned := [str(j + 1) for j in range(model.modes) if j not in scanned]:
        remarks.append(f"no scan holds input {', '.join(unscanned)}; its phases rest on unitarity")
    if loose:
        names = [f"U[{row + 1},{column + 1}]" for row, column in loose]
        remarks.append(f"the data cannot fix the phases of {listed(names)}: too little light")
    if gauge.zeros[0].any() or gauge.zeros[:, 0].any():
        remarks.append(f"the first row or column holds a zero, so the gauge is: {gauge}")
    lit = ~gauge.zeros
    block_of_input = connected_components(lit.T.astype(int) @ lit)[1]
    complex_inputs = (np.abs(gauge.unitary.imag) * lit).max(axis=0) > 0.05
    if len(set(block_of_input[complex_inputs])) > 1:
        remarks.append(
            "the matrix falls into blocks, and the data cannot fix each one's conjugation"
        )
    return remarks


def _transmissions(model: Likelihood, fit: Fit) -> tuple[Floats | None, Floats]:
    into = np.zeros(model.modes)
    for number, block in enumerate(model.blocks):
        if block.envelope is None:
            groups = slice(*model.cells.first_group[number : number + 2])
            into[block.inputs[0]] = fit.brightness[groups].mean()
    efficiency = np.exp(fit.state.log_efficiency)
    return into / into.max() if into.all() else None, efficiency / efficiency.max()


def _scan_fits(solution: Solution, reference: bool) -> list[ScanFit]:
    model, fit, cells, fits = solution.model, solution.fit, solution.model.cells, []
    for number, block in enumerate(model.blocks):
        if block.envelope is None:
            continue
        curves = block.curves
        own = slice(*cells.first_cell[cells.first_curve[number : number + 2]])
        expected, lit = np.full((2, *curves.seen.shape), np.nan)
        expected[curves.seen] = fit.mean[own]
        lit[curves.seen] = fit.brightness[cells.group[own]] * cells.exposure[own]
        exposure = np.fmax.reduce(lit, axis=0) if block.brightness == "point" else curves.exposure
        exposure = np.nan_to_num(exposure).clip(1e-12)
        fits.append(
            ScanFit(
                inputs=block.inputs,
                outputs=block.outputs,
                delay_fs=curves.delay_fs,
                counts=np.where(curves.seen, curves.counts, np.nan),
                expected=expected,
                exposure=exposure / exposure.mean(),
                zero_fs=float(fit.state.zeros_fs[block.zero]),
                reference=reference,
            )
        )
    return fits
