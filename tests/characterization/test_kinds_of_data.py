"""Parts of a device, and the data that labs have."""

from dataclasses import replace

import numpy as np
import pytest
import scenarios

from lab_driver.characterization import Visibilities, analyze
from lab_driver.errors import InputError
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts

TRUTH = haar_unitary(5, 0)
COUNTS = simulate_counts(TRUTH, seed=0)


def found(counts, truth=TRUTH, within=0.05, **options):
    """Return the result, which must fit, and lie near the truth and within its error bars."""
    result = analyze(counts, bootstrap=0, **options)
    assert result.model_fits, result.warnings
    assert scenarios.miss(result, truth) < min(within, 3 * result.whole_error)
    return result


def only_pairs(counts, *pairs):
    return replace(counts, scans=tuple(s for s in counts.scans if s.inputs in pairs))


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [((0, 2, 3), (0, 1, 2, 3, 4)), ((0, 1, 2, 3, 4), (1, 2, 4)), ((1, 2, 3, 4), (0, 1, 3, 4))],
)
def test_any_part_of_a_device(inputs, outputs):
    result = found(simulate_counts(TRUTH, seed=0, inputs=inputs, outputs=outputs, pairs=1e4))
    assert (result.inputs, result.outputs, result.model.kind) == (inputs, outputs, "block")
    assert result.unitary is result.sigma is result.moduli is None
    assert {fit.inputs for fit in result.fits if not fit.reference} <= {
        (a, b) for a in inputs for b in inputs
    }


def test_a_block_that_passes_for_a_whole_device():
    truth = TRUTH[:4, :4]
    assert "far from unitary" in " ".join(
        found(simulate_counts(truth, seed=0, pairs=1e4), truth).warnings
    )


def test_a_part_has_replicates_and_a_fidelity_to_the_whole():
    result = analyze(
        simulate_counts(TRUTH, seed=0, inputs=[0, 1, 2], output_transmission=np.ones(5)),
        bootstrap=30,
    )
    assert result.matrix_replicates.shape == (30, 5, 3)
    assert result.replicates is None
    assert result.fidelity(TRUTH)[0] > 0.999


def test_open_phases_are_named_with_what_would_close_them():
    result = found(only_pairs(COUNTS, (0, 1), (0, 2), (1, 2)))
    assert result.inputs == (0, 1, 2)
    assert "the phases of inputs 4, 5 stay open" in result.warnings[0]
    assert "missing for inputs 1,4; 2,4; 1,5; 2,5" in result.warnings[0]
    assert result.moduli.inputs == (0, 1, 2, 3, 4)
    np.testing.assert_allclose(result.moduli.values, abs(TRUTH), atol=0.005)


def test_an_input_that_could_be_conjugated_alone_is_left_out():
    counts = simulate_counts(TRUTH, seed=0, outputs=[0, 1, 2, 3], pairs=1e4)
    result = found(only_pairs(counts, (0, 1), (0, 2), (1, 2), (0, 3)))
    assert result.inputs == (0, 1, 2)
    assert "missing for inputs 2,4" in result.warnings[0]


def test_singles_alone_give_the_moduli():
    result = analyze(replace(COUNTS, scans=()), bootstrap=0)
    np.testing.assert_allclose(result.moduli.values, abs(TRUTH), atol=0.005)
    assert "stay open" in result.warnings[0]


@pytest.mark.parametrize(("side", "words"), [("output", "at output 2"), ("input", "from input 2")])
def test_a_dead_port_is_named_and_the_rest_reconstructed(side, words):
    counts = simulate_counts(
        TRUTH, seed=0, input_pairs=[(a, b) for a in range(5) for b in range(a + 1, 5)]
    )
    counts = scenarios.with_dead_port(counts, np.random.default_rng(0), **{side: 1})
    result = found(counts)
    assert getattr(result, f"{side}s") == (0, 2, 3, 4)
    assert f"no light shows {words}" in result.warnings[0]
    with pytest.raises(InputError, match=words):
        analyze(counts, model="unitary")


def test_a_dead_detector_is_found_without_a_background():
    counts = scenarios.with_dead_port(COUNTS, np.random.default_rng(0), output=1)
    singles = tuple(replace(each, background=None) for each in counts.singles)
    assert 1 not in analyze(replace(counts, singles=singles), bootstrap=0).outputs


def test_a_dead_detector_of_the_reference_splitter_costs_only_the_reference():
    reference = scenarios.with_dead_port(COUNTS.calibration, np.random.default_rng(0), output=1)
    (warning,) = found(replace(COUNTS, calibration=reference)).warnings
    assert "reference splitter is not used: no light shows at output 2" in warning


def test_exclude_drops_a_scan_or_a_port():
    spoilt = scenarios.faulty_counts("missed dip", 0)
    assert len(found(spoilt, exclude=["scan 2,5"]).fits) == len(spoilt.scans)
    result = found(COUNTS, exclude=["output 3", "Input=5"])
    assert (result.inputs, result.outputs) == ((0, 1, 2, 3), (0, 1, 3, 4))
    assert "left out as asked: input 5; output 3" in result.warnings


@pytest.mark.parametrize(
    ("name", "cause"),
    [("3", "write 'scan 1,2'"), ("scan 3,4", "not scanned"), ("input 9", "not measured")],
)
def test_exclude_refuses_what_is_not_there(name, cause):
    with pytest.raises(InputError, match=cause):
        analyze(COUNTS, exclude=[name])


def test_singles_as_powers_whose_noise_is_learnt():
    result = found(scenarios.as_powers(COUNTS, 0.1), within=0.03)
    (line,) = (line for line in result.verdict if "powers" in line)
    assert 5 < float(line.split("within ")[1].split("%")[0]) < 20


def test_no_singles():
    found(replace(COUNTS, singles=()), within=0.03)


@pytest.mark.parametrize("spectra", [COUNTS.spectra, ()], ids=["spectra", "none"])
def test_scans_against_the_position_of_a_stage_of_two_passes(spectra):
    scans = tuple(replace(s, delay_fs=s.delay_fs / 2 + 4e4, axis="position") for s in COUNTS.scans)
    result = found(replace(COUNTS, scans=scans, spectra=spectra, calibration=None), within=0.02)
    assert result.model.envelope == ("independent" if spectra else "learnt")


def test_counts_at_the_centre_alone():
    counts = simulate_counts(
        TRUTH, seed=0, delays=[0.0], zero_spread=0, pairs=2e4, calibration=False
    )
    result = found(replace(counts, scans=tuple(replace(s, axis="centre") for s in counts.scans)))
    assert abs(result.gamma.value - 0.95) < 3 * result.gamma.sigma


@pytest.mark.parametrize("with_errors", [True, False])
def test_bare_visibilities(with_errors):
    result = found(
        scenarios.as_visibilities(COUNTS, TRUTH, 0.005, with_errors=with_errors), within=0.02
    )
    assert result.gamma.value == pytest.approx(0.95, abs=0.005)
    assert with_errors or any(
        line.startswith("the visibilities scatter by 0.00") for line in result.verdict
    )


def test_visibilities_without_singles():
    truth = haar_unitary(4, 3)
    counts = scenarios.as_visibilities(simulate_counts(truth, seed=0), truth, 0.003)
    found(replace(counts, singles=()), truth, within=0.1)


@pytest.mark.parametrize("points", [(12,), (0, 20), (0, 20, 40), (14, 20, 26)], ids=str)
def test_a_few_delays(points):
    truth = haar_unitary(4, 5)
    counts = scenarios.at_delays(simulate_counts(truth, seed=5, gamma=0.92), *points)
    result = found(counts, truth, within=0.7)
    assert (
        scenarios.miss(result, truth) < 0.05
        or "leave" in " ".join(result.warnings)
        or "also allow" in " ".join(result.warnings)
    )
    assert 0 <= result.gamma.value <= 1
    assert "too few delays" in " ".join(result.warnings)


def scan_with(**changes):
    return replace(COUNTS, scans=(replace(COUNTS.scans[0], **changes), *COUNTS.scans[1:]))


ONE_PAIR = np.array([[0, 1]])


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (scan_with(duration_s=np.ones(3)), r"inputs 1,2: duration_s has the shape \(3,\)"),
        (scan_with(monitor=np.ones((41, 1))), "monitor has the shape"),
        (scan_with(accidentals=np.ones(41)), "accidentals has the shape"),
        (scan_with(duration_s=np.full(41, np.inf)), "not finite"),
        (scan_with(axis="mm"), "delay, position or centre"),
        (
            replace(COUNTS, singles=(replace(COUNTS.singles[0], background=np.ones(5)),)),
            "background",
        ),
        (
            replace(COUNTS, visibilities=Visibilities(ONE_PAIR, ONE_PAIR, np.array([93.0]))),
            "per cent",
        ),
        (replace(COUNTS, singles=(), scans=()), "two or more outputs"),
    ],
)
def test_malformed_data_are_refused_with_the_place(counts, cause):
    with pytest.raises(InputError, match=cause):
        analyze(counts)


def test_the_moduli_of_a_single_column_have_error_bars():
    counts = simulate_counts(TRUTH, seed=0)
    result = analyze(replace(counts, scans=(), calibration=None), bootstrap=0)
    assert result.inputs == (0,)
    misses = np.abs(result.matrix[:, 0]) - np.abs(TRUTH[:, 0])
    assert (np.abs(misses) < 3 * result.matrix_sigma[:, 0].real).all()
    assert np.linalg.norm(misses) / 3 < result.whole_error < 0.1
