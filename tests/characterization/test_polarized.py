"""The fit of two polarizations on each path, through waveplates that are slightly wrong."""

from dataclasses import replace

import numpy as np
import pytest
from polarized_counts import polarized_counts, wiring_of

from lab_driver.characterization import analyze
from lab_driver.characterization._choice.solution import assemble
from lab_driver.characterization._overlap.envelopes import Envelopes
from lab_driver.characterization._overlap.overlap import NO_CALIBRATION
from lab_driver.characterization._polarization.problem import prepare_polarized
from lab_driver.errors import InputError
from lab_driver.optics import frobenius_error, haar_unitary, transfer_error


def fitted(wiring=None, bootstrap=0, **simulation):
    counts, table = polarized_counts(wiring or wiring_of(), **simulation)
    result = analyze(counts, bootstrap=bootstrap)
    return result, table, transfer_error(result.matrix, table.matrix, internal=result.internal)


def flaws(result):
    return {flaw.name: flaw for flaw in result.model.flaws}


@pytest.fixture(scope="module")
def counts():
    return polarized_counts(wiring_of())[0]


def test_the_score_is_the_slope_of_the_deviance():
    counts = polarized_counts(wiring_of(outer="hwp"))[0]
    problem = prepare_polarized(counts, Envelopes(counts, "independent"))
    model = assemble(problem, NO_CALIBRATION).with_widths({"loss": 1, "port_turn": 1})
    rng, parameters = np.random.default_rng(0), model.parameters
    state = model.start(haar_unitary(4, rng), {"zero": problem.zeros_fs})
    state = model.moved(state, 0.03 * rng.normal(size=parameters.size))
    score = model.slopes(model.evaluate(state)).score
    for name in ("turn", "loss", "plate_zero", "port_turn", "plate_retardance"):
        step = np.zeros(parameters.size)
        step[parameters.place[name]] = 1e-6 * rng.normal(size=parameters.slices[name].size)
        up, down = (model.evaluate_light(model.moved(state, s)).deviance for s in (step, -step))
        assert (down - up) / 4 == pytest.approx(score @ step, rel=1e-3), name


@pytest.mark.parametrize(("modes", "analyser"), [(4, "splitter"), (6, "polarizer")])
def test_the_matrix_and_the_plates_are_found(modes, analyser):
    result, table, error = fitted(wiring_of(modes, analyser=analyser))
    assert result.internal == 2 and result.model_fits
    assert error < 2 * result.whole_error < 0.03
    assert frobenius_error(result.matrix, table.matrix.conj(), internal=2) > 1
    for name, (zero_deg, relative) in table.plates.errors.items():
        zero, retardance = (flaws(result)[f"{what} of {name}"] for what in ("zero", "retardance"))
        assert abs(zero.value - zero_deg) < 4 * zero.sigma < 0.6
        assert abs(retardance.value - 100 * relative) < 4 * retardance.sigma < 2
    assert "circular light rules out the conjugate" in result.verdict[0]


def test_replicates_scatter_as_the_information_says(counts):
    linear, drawn = (analyze(counts, bootstrap=count) for count in (0, 60))
    assert drawn.error == pytest.approx(linear.error, rel=0.2)
    spread = [frobenius_error(each, drawn.unitary, internal=2) for each in drawn.replicates]
    assert np.sqrt(np.mean(np.square(spread))) == pytest.approx(linear.statistical_error, rel=0.2)


def test_the_zeros_of_half_wave_plates_go_into_the_systematic_error():
    result, _, error = fitted(wiring_of(outer="hwp"))
    assert 5 * result.statistical_error < error < 2 * result.whole_error
    assert any("limited by the zeros of the half-wave plates" in line for line in result.verdict)
    assert fitted(wiring_of(outer="hwp"), plate_zero_error_deg=0)[2] < 2 * result.statistical_error


def without_output_plates(polarization):
    polarization["outputs"][1]["plates"] = []


def with_one_plate(polarization):
    for side, place in (("inputs", 0), ("outputs", 1)):
        for port in polarization[side]:
            port["plates"] = [port["plates"][place]]


@pytest.mark.parametrize(
    ("outer", "edit", "words"),
    [
        ("qwp", without_output_plates, "except at output 2, where no superposition was used"),
        ("hwp", with_one_plate, "the conjugate matrix fits as well"),
    ],
)
def test_the_result_says_which_phases_stay_open(outer, edit, words):
    result, _, error = fitted(wiring_of(outer=outer, edit=edit))
    assert result.internal == 1 and words in result.verdict[0]
    assert error < 2 * result.whole_error


def test_a_leak_is_measured_and_not_taken_for_another_flaw():
    result, _, error = fitted(polarizer_leak=0.002, seconds=30)
    found = [flaw for flaw in result.model.flaws if flaw.found and "put" not in flaw.name]
    assert [flaw.value for flaw in found] == pytest.approx([0.2, 0.2], abs=0.02)
    assert error < 2 * result.whole_error and result.model.scatter == 1


def test_the_phase_of_a_polarizing_splitter_comes_from_the_scans():
    # Singles and unitarity leave this phase open.
    splitter = np.eye(4)[[0, 3, 2, 1]] * np.exp([0, 0.1j, 0, 0])
    result, _, error = fitted(unitary=splitter)
    assert error < 2 * result.whole_error < 0.03


@pytest.mark.slow
def test_a_plate_of_the_wrong_kind_is_noticed():
    wiring = wiring_of(outer="hwp")
    counts = polarized_counts(wiring)[0]

    def mislabelled(block):
        (source, *others), optics = block.optics.sources, block.optics
        plates = tuple(replace(plate, retardance_rad=np.pi / 2) for plate in source.plates)
        return replace(
            block, optics=replace(optics, sources=(replace(source, plates=plates), *others))
        )

    wrong = {key: tuple(map(mislabelled, getattr(counts, key))) for key in ("singles", "scans")}
    result = analyze(replace(counts, **wrong), bootstrap=0)
    assert not result.model_fits
    assert any("check the plates' kinds" in warning for warning in result.warnings)


def test_what_cannot_be_fitted_is_refused(counts):
    first, *others = counts.singles
    dead = tuple(replace(s, counts=s.counts * [1, 1, 0, 1]) for s in counts.singles)
    straight = polarized_counts(wiring_of(analyser="polarizer"), unitary="identity:4")[0]
    for changed, options, message in (
        (counts, {"method": "stepwise"}, "need the joint method"),
        (replace(counts, internal=1), {}, "need internal = 2"),
        (replace(counts, scans=()), {}, "and a scan of two"),
        (replace(counts, singles=(replace(first, optics=None), *others)), {}, "need optics"),
        (replace(counts, singles=counts.singles[:24]), {}, "singles of input 2 are missing"),
        (replace(counts, singles=dead), {}, "detector 3 shows only dark counts"),
        (straight, {}, "that output needs a polarizing splitter"),
    ):
        with pytest.raises(InputError, match=message):
            analyze(changed, bootstrap=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", [{}, {"flaws": "ordinary"}])
def test_the_stated_error_is_the_true_one(simulation):
    runs = [fitted(seed=seed, **simulation) for seed in range(30)]
    ratios = np.array([error / result.whole_error for result, _, error in runs])
    assert 0.6 < np.sqrt(np.mean(ratios**2)) < 1.15 and ratios.max() < 2.5
    assert all(result.model_fits for result, _, _ in runs)
