"""The default model on flawed benches."""

from dataclasses import replace

import numpy as np
import pytest
import scenarios
from scipy.stats import ortho_group

from lab_driver.characterization import analyze
from lab_driver.optics import Spectrum, haar_unitary
from lab_driver.simulators import simulate_counts

TRUTH = haar_unitary(5, 0)
MANY = {"singles": 1e7, "pairs": 1e5}


def flaw(result, name):
    return next(each for each in result.model.flaws if each.name == name)


def said(result):
    return " ".join((*result.warnings, *result.verdict))


def test_the_ordinary_bench_gives_its_matrix_and_its_flaws():
    truth, counts = scenarios.flawed(TRUTH, 0, flaws="ordinary", **MANY)
    result, ideal = analyze(counts, bootstrap=40), analyze(counts, bootstrap=0, model="unitary")
    assert result.model_fits
    assert not ideal.model_fits
    assert scenarios.miss(result, truth) < min(
        0.006, 2 * result.whole_error, scenarios.miss(ideal, truth) / 4
    )
    assert result.model.kind == "lossy"
    assert flaw(result, "coupling_wander").value == pytest.approx(1, abs=0.4)
    assert flaw(result, "envelope_stretch").value == pytest.approx(3, abs=0.5)
    assert "loss inside differs by" in said(result)
    assert "overlap least" in said(result)
    assert ((result.overlaps >= 0) & (result.overlaps <= 1)).all()
    np.testing.assert_allclose(result.unitary @ result.unitary.conj().T, np.eye(5), atol=1e-12)
    spread = np.linalg.norm(result.matrix_replicates - result.matrix) / np.sqrt(40)
    assert spread == pytest.approx(np.linalg.norm(result.matrix_sigma), rel=0.3)


def test_a_clean_bench_keeps_its_unitary_and_gains_a_systematic_error():
    counts = simulate_counts(TRUTH, seed=0)
    result, ideal = (analyze(counts, bootstrap=0, model=name) for name in ("auto", "unitary"))
    np.testing.assert_allclose(result.matrix, ideal.unitary, atol=1e-9)
    assert (result.model.kind, result.warnings) == ("unitary", ())
    assert not any(each.found for each in result.model.flaws)
    assert 0.3 < result.systematic_error / result.statistical_error < 3
    assert (abs(result.matrix_sigma) >= abs(result.sigma)).all()
    assert ideal.systematic_error is None
    assert result.systematic_error > result.statistical_error
    assert "limited by loss inside the device, which the data can neither" in result.verdict[-2]


def test_a_sample_of_the_inputs_bounds_the_loss_of_a_large_device(monkeypatch):
    counts = simulate_counts(haar_unitary(10, 0), seed=0)
    whole = analyze(counts, bootstrap=0)
    monkeypatch.setattr("lab_driver.characterization._choice.choose._SAMPLED_INPUTS", 4)
    sampled = analyze(counts, bootstrap=0)
    np.testing.assert_allclose(sampled.matrix, whole.matrix, atol=1e-4)
    assert sampled.systematic_error != whole.systematic_error
    assert 0.8 < sampled.whole_error / whole.whole_error < 2


def test_the_size_of_a_loss_is_that_of_the_balanced_matrix():
    truth, counts = scenarios.flawed(TRUTH, 3, inner_loss=0.2, **MANY)
    for _ in range(200):
        for axis in (0, 1):
            truth = truth / np.linalg.norm(truth, axis=axis, keepdims=True)
    loss = flaw(analyze(counts, bootstrap=0), "inner_loss")
    assert loss.found
    assert loss.value == pytest.approx(20 * np.log10(np.linalg.cond(truth)), abs=0.03)


def test_the_pair_that_overlaps_least_is_named():
    good, poor = (simulate_counts(TRUTH, seed=0, gamma=g, pairs=1e4) for g in (0.95, 0.8))
    scans = [b if a.inputs == (1, 3) else a for a, b in zip(good.scans, poor.scans, strict=True)]
    result = analyze(replace(good, scans=tuple(scans)), bootstrap=0)
    assert result.overlaps[[1, 3, 0], [3, 1, 2]] == pytest.approx([0.8, 0.8, 0.95], abs=0.015)
    assert "inputs 2 and 4 overlap least" in said(result)


def test_dead_time_is_found_and_sized():
    counts = simulate_counts(TRUTH, seed=0, dead_time=0.1, **MANY)
    result = analyze(counts, bootstrap=0)
    assert flaw(result, "dead_time").found
    assert scenarios.miss(result, TRUTH) < 2.5 * result.whole_error < 0.02


def test_the_lossy_model_does_not_lean_on_unitarity():
    counts = simulate_counts(TRUTH, seed=0)
    free, held = (analyze(counts, bootstrap=0, model=name) for name in ("lossy", "auto"))
    assert free.model.kind == "lossy"
    assert scenarios.miss(free, TRUTH) < 2 * free.whole_error
    assert free.statistical_error > 2 * held.statistical_error


@pytest.mark.parametrize("modes", [2, 3, 5])
def test_brightness_that_drifts_by_half_within_a_scan(modes):
    truth = haar_unitary(modes, 1)
    result = analyze(simulate_counts(truth, seed=1, drift=0.2), bootstrap=0)
    assert result.model_fits
    assert scenarios.miss(result, truth) < 0.015
    assert abs(result.gamma.value - 0.95) < 3 * result.gamma.sigma


def test_the_envelope_of_a_continuous_pump_is_chosen_from_the_dips():
    result = analyze(simulate_counts(TRUTH, seed=0, kind="anticorrelated"), bootstrap=0)
    assert (result.model_fits, result.model.envelope) == (True, "anticorrelated")
    assert result.gamma.value == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(("factor", "words"), [(1e-3, "in ps but labelled fs"), (2, "passes")])
def test_a_wrong_scale_of_the_delays_is_named(factor, words):
    def scaled(counts):
        scans = tuple(replace(s, delay_fs=factor * s.delay_fs) for s in counts.scans)
        return replace(
            counts, scans=scans, calibration=counts.calibration and scaled(counts.calibration)
        )

    result = analyze(scaled(simulate_counts(TRUTH, seed=0)), bootstrap=0)
    assert words in " ".join(result.warnings)
    assert scenarios.miss(result, TRUTH) < 0.015


def test_a_hot_pixel_is_named_and_leaves_gamma_alone():
    counts = simulate_counts(TRUTH, seed=0)
    first, second = counts.spectra
    hot = Spectrum(
        first.wavelength_nm,
        first.intensity + 5 * first.intensity.max() * (np.arange(len(first.intensity)) == 40),
    )
    result = analyze(replace(counts, spectra=(hot, second)), bootstrap=0)
    assert f"hot pixel at {first.wavelength_nm[40]:.2f} nm" in said(result)
    assert result.gamma.value == pytest.approx(0.95, abs=0.01)


def with_counts(parts, number, place, factor):
    counts = parts[number].counts.copy()
    counts[place] = np.round(counts[place] * factor)
    return (*parts[:number], replace(parts[number], counts=counts), *parts[number + 1 :])


@pytest.mark.parametrize(
    ("repetitions", "field", "place", "factor", "words"),
    [
        (10, "singles", (4, 2), 3, "singles of input 2 at output 3, repetition 5"),
        (1, "singles", (0, 2), 3, "singles of input 2 at output 3"),
        (10, "scans", (4, 19), 4, "scan of inputs 1,3 at outputs 2,3, delay"),
        (10, "scans", (4, 5), 0, "scan of inputs 1,3 at outputs 2,3, delay"),
        (10, "scans", 3, 0.5, "scan of inputs 1,3 at outputs 1,5"),
    ],
)
def test_one_bad_count_is_named_and_set_aside(repetitions, field, place, factor, words):
    counts = simulate_counts(TRUTH, seed=0, repetitions=repetitions)
    counts = replace(counts, **{field: with_counts(getattr(counts, field), 1, place, factor)})
    result = analyze(counts, bootstrap=0)
    (warning,) = result.warnings
    assert "set aside" in warning
    assert words in warning
    assert scenarios.miss(result, TRUTH) < 0.015


def test_two_detectors_that_miss_their_coincidences_are_named():
    counts = simulate_counts(TRUTH, seed=0)
    for number in range(len(counts.scans)):
        counts = replace(counts, scans=with_counts(counts.scans, number, 5, 0.7))
    result = analyze(counts, bootstrap=0)
    assert "the coincidences of outputs 2,4" in said(result)
    assert scenarios.miss(result, TRUTH) < 0.015


def test_scatter_that_nothing_explains_widens_the_error_bars():
    means, rng = simulate_counts(TRUTH, seed=0, noise=False), np.random.default_rng(0)
    scans = (replace(s, counts=s.counts * rng.normal(1, 0.025, (10, 1))) for s in means.scans)
    rough = analyze(scenarios.with_noise(replace(means, scans=tuple(scans)), rng), bootstrap=0)
    assert rough.model_fits
    assert rough.model.scatter > 1
    assert "nothing explains" in " ".join(rough.warnings)
    assert scenarios.miss(rough, TRUTH) < 2 * rough.whole_error


@pytest.mark.parametrize(
    ("fault", "usable", "words"),
    [
        ("swapped cables", False, "cables of outputs 1 and 2"),
        ("drifted matrix", False, "drifted during the run: from the scan of inputs 1,5 on"),
        ("missed dip", False, "dip was missed in the scan of inputs 2,5"),
        ("inner loss", True, "loss inside"),
    ],
)
def test_only_results_that_should_not_be_used_do_not_fit(fault, usable, words):
    result = analyze(scenarios.faulty_counts(fault, 0), bootstrap=0)
    assert result.model_fits == usable
    assert words in " ".join(result.warnings)


@pytest.mark.parametrize("model", ["auto", "unitary"])
def test_the_verdict_does_not_depend_on_the_bootstrap(model):
    counts = simulate_counts(haar_unitary(4, 2), seed=2, inner_loss=0.1, coupling_wander=0.01)
    without, drawn = (analyze(counts, bootstrap=n, model=model) for n in (0, 50))
    assert (without.model_fits, without.p_value) == (drawn.model_fits, drawn.p_value)


def test_input_transmissions_allow_for_counting_times():
    into = np.array([0.914, 1.0, 0.6])
    counts = simulate_counts(haar_unitary(3, 0), seed=0, input_transmission=into, noise=False)
    singles = tuple(
        replace(each, counts=each.counts * seconds, duration_s=np.full(10, seconds))
        for each, seconds in zip(counts.singles, (0.5, 2.0, 7.0), strict=True)
    )
    result = analyze(
        scenarios.with_noise(replace(counts, singles=singles), np.random.default_rng(0)),
        bootstrap=0,
    )
    assert (abs(result.input_transmission - into) <= 3 * result.input_transmission_sigma).all()
    assert 1e-3 < result.input_transmission_sigma[0] < 0.01


@pytest.mark.slow
def test_the_default_model_is_near_the_unitary_bound_on_a_clean_bench():
    ratios = []
    for seed in range(20):
        truth, rng = haar_unitary(4, seed), np.random.default_rng(seed)
        means, bound = (
            simulate_counts(truth, seed=seed, noise=False),
            scenarios.cramer_rao(truth, seed),
        )
        results = [analyze(scenarios.with_noise(means, rng), bootstrap=0) for _ in range(5)]
        ratios += [scenarios.miss(result, truth) / bound for result in results]
    assert np.sqrt(np.mean(np.square(ratios))) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"flaws": "ordinary"}, {"inner_loss": 0.02}, {"coupling_wander": 0.01}, {}], ids=str
)
def test_the_whole_error_bars_cover_the_truth(options):
    inside = []
    for seed in range(30):
        unitary = haar_unitary(5, seed) if options else ortho_group.rvs(5, random_state=seed)
        truth, counts = scenarios.flawed(unitary, seed, singles=1e6, pairs=2e3, **options)
        inside.append(scenarios.covered(analyze(counts, bootstrap=0), truth, whole=True))
    assert np.mean(inside) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("hardship", scenarios.HARDSHIPS)
def test_what_fits_is_not_far_outside_its_error_bars(hardship):
    fitting = 0
    for seed in range(12):
        truth, counts = scenarios.hard_counts(hardship, seed, 4)
        result = analyze(counts, bootstrap=0)
        fitting += result.model_fits
        assert not result.model_fits or scenarios.miss(result, truth) < 5 * result.whole_error, seed
    assert fitting >= 9


def test_another_unitary_of_the_same_moduli_is_not_overlooked():
    """At γ = 0.15 some ten unitaries fit these counts, and the likeliest is not the true one."""
    truth, counts = scenarios.hard_counts("one delay", 52, 5)
    result = analyze(counts, bootstrap=0)
    assert any("also allow" in warning for warning in result.warnings)
    assert scenarios.miss(result, truth) < 3 * result.whole_error
