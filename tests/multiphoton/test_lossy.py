"""Lossy and rectangular matrices, heralds and post-selection, against a unitary dilation."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from real_devices import broome_distances
from results import made_result
from scipy.linalg import sqrtm

from lab_driver.characterization import analyze
from lab_driver.errors import InputError
from lab_driver.formats import save_result, write_matrix
from lab_driver.multiphoton import landscape, predict
from lab_driver.optics import Spectrum, haar_unitary
from lab_driver.simulators import lossy_matrix, simulate_counts
from lab_driver.simulators._flaws import flaw_stream

LOSSY = lossy_matrix(haar_unitary(5, 0), seed=0, path_loss_db=1.5)
PASSIVE = LOSSY / np.linalg.norm(LOSSY, 2)


def brute_force(matrix, inputs, states):
    """Follow the symmetrized wave function through a dilation whose last modes take the loss."""
    lost = sqrtm((1 + 1e-14) * np.eye(matrix.shape[1]) - matrix.conj().T @ matrix)
    dilation = np.vstack([matrix, lost])
    photons = [np.outer(dilation[:, port], s) for port, s in zip(inputs, states, strict=True)]
    wave = sum(np.einsum("ia,jb,kc->ijkabc", *order) for order in itertools.permutations(photons))
    weights, chances = (np.abs(wave) ** 2).sum(axis=(3, 4, 5)), Counter()
    for ports, weight in np.ndenumerate(weights / weights.sum()):
        chances[tuple(ports.count(row) for row in range(len(matrix)))] += weight
    return chances


def given_that(chances, holds, key=lambda outcome: outcome):
    kept = Counter()
    for outcome, chance in chances.items():
        if holds(outcome):
            kept[key(outcome)] += chance
    return {outcome: chance / kept.total() for outcome, chance in kept.items()}, kept.total()


def assert_same(found, wanted):
    assert {key: found.get(key, 0) for key in found | wanted} == pytest.approx(
        {key: wanted.get(key, 0) for key in found | wanted}, abs=1e-9
    )


@settings(max_examples=20)
@given(st.integers(0, 999), st.lists(st.integers(0, 2), min_size=3, max_size=3), st.booleans())
def test_heralds_and_post_selection_behind_a_rectangular_matrix(seed, inputs, clicks):
    matrix, states = haar_unitary(6, seed)[:4, :3], haar_unitary(3, seed + 1) + 1
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    options = {"gram": states.conj() @ states.T, "clicks": clicks}
    every, _ = given_that(
        brute_force(matrix, inputs, states),
        bool,
        lambda n: tuple(np.minimum(n, 1 if clicks else 3)),
    )
    assert_same(predict(matrix, inputs, **options).probabilities, every)
    for selection, holds in [
        ({}, lambda n: True),
        ({"postselect": 2}, lambda n: n[0] + n[2] + n[3] == 2),
        ({"postselect": {(0, 3): 1, (2,): 0}}, lambda n: n[0] + n[3] == 1 and n[2] == 0),
    ]:
        found = predict(matrix, inputs, herald={1: 1}, **selection, **options)
        wanted, success = given_that(
            every, lambda n, holds=holds: n[1] == 1 and holds(n), lambda n: n[:1] + n[2:]
        )
        assert_same(found.probabilities, wanted)
        assert (found.success, found.outputs) == (pytest.approx(success), (0, 2, 3))


def test_a_part_predicts_what_its_detectors_count_with_each_pairs_overlap():
    inputs, outputs, efficiency = (0, 2, 4), (1, 2, 3, 4), np.array([1, 0.4, 0.7, 0.9])
    angles = np.array([0.0, 0.3, 0.7])
    result = made_result(
        LOSSY * [[1], [2], [1j], [0.5], [1]] * [1, 1, 3, 1, -1j], inputs, outputs,
        output_transmission=efficiency / [4, 1, 0.25, 1],
        overlaps=np.cos(angles[:, None] - angles) ** 2,
    )  # fmt: skip
    seen = np.sqrt(efficiency)[:, None] * PASSIVE[1:]
    states = np.column_stack([np.cos(angles), np.sin(angles)])[[2, 0, 1]]
    wanted, _ = given_that(brute_force(seen, [4, 0, 2], states), lambda n: sum(n) == 3)
    found = predict(result, [4, 0, 2])
    assert_same(found.probabilities, wanted)
    assert (found.all_arrive, found.outputs, found.warnings) == (True, outputs, ())
    assert all(0 < sigma < 0.01 for sigma in found.sigma.values())
    one = predict(result, [4, 0, 2], [1, 0], outputs=[4, 2], clicks=True).probabilities[1, 0]
    assert one == pytest.approx(sum(p for n, p in wanted.items() if n[3] and not n[1]))
    assert "unknown factor" in predict(result, [0, 2], port_losses=False).warnings[0]
    with pytest.raises(InputError, match=r"lacks input 2.*1, 3, 5"):
        predict(result, [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("ports", [{}, {"inputs": [0, 2, 3], "outputs": [0, 1, 3, 4]}])
def test_error_bars_hold_on_a_flawed_bench(ports):
    pulls, flaws = [], {"flaws": "ordinary"}
    for seed in range(20):
        unitary, efficiency = haar_unitary(5, 70 + seed), np.linspace(0.4, 1, 5)
        counts = simulate_counts(
            unitary, seed=seed, singles=1e6, pairs=1e4, output_transmission=efficiency,
            **flaws, **ports,
        )  # fmt: skip
        found = predict(analyze(counts, bootstrap=30), [0, 2, 3])
        truth = lossy_matrix(unitary, seed=seed, flaws="ordinary")
        if ports:
            truth = (np.sqrt(efficiency)[:, None] * truth)[ports["outputs"]]
        angles = flaw_stream(seed, "polarization").normal(0, 0.15, 5)[[0, 2, 3]]
        gram = np.where(np.eye(3), 1, np.sqrt(0.95) * np.cos(angles[:, None] - angles))
        true = predict(truth, [0, 2, 3], gram=gram, all_arrive=True).probabilities
        pulls += [(found.probabilities[key] - true[key]) / found.sigma[key] for key in true]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_a_given_transmission_is_that_of_the_best_light():
    found = predict(made_result(LOSSY), [0, 1, 1], gamma=1, input_transmission=0.64)
    assert_same(found.probabilities, brute_force(0.8 * PASSIVE, [0, 1, 1], np.ones((3, 1))))
    assert not found.all_arrive


def test_overlaps_that_no_photons_can_have_are_mended():
    overlaps = np.ones((5, 5))
    overlaps[0, 2] = overlaps[2, 0] = 0.9
    found = predict(made_result(LOSSY, overlaps=overlaps), [0, 1, 2]).probabilities
    assert sum(found.values()) == pytest.approx(1)
    near = predict(made_result(LOSSY), [0, 1, 2], gamma=0.97).probabilities
    assert found == pytest.approx(near, abs=0.01)


def test_a_landscape_ends_at_the_prediction_for_distinguishable_photons():
    result, line, selection = made_result(LOSSY), [Spectrum.gaussian(780, 3)], {"postselect": 2}
    dip = landscape(result, [0, 1], [1, 1], line, points=3, outputs=[0, 1], **selection)
    for place, gamma in ((0, 0), (1, 0.95)):
        wanted = predict(result, [0, 1], outputs=[0, 1], gamma=gamma, **selection)
        assert dip.probability[place] == pytest.approx(wanted.probabilities[1, 1], abs=1e-4)


def test_the_post_selected_controlled_z_gate_works_one_time_in_nine(cli):
    # Three splitters of reflectivity 1/3, of which two only lose light.
    matrix = np.eye(4) / np.sqrt(3)
    matrix[1:3, 1:3] = np.array([[1, np.sqrt(2)], [np.sqrt(2), -1]]) / np.sqrt(3)
    write_matrix(matrix, "cz.npy")
    rails = ["--postselect", "1,2=1", "--postselect", "3,4=1", "--json"]
    found = cli("predict", "cz.npy", "--inputs", "2,3", *rails)
    assert found.json["success"]["value"] == pytest.approx(1 / 9)
    assert found.json["outcomes"][0] == {"photons": [0, 1, 1, 0], "value": 1, "sigma": None}
    assert "taken as lossy" in found.err


def test_a_result_and_its_exported_matrix_predict_alike(cli):
    save_result(made_result(LOSSY), "result.json")
    asked = ["--inputs", "1,2,4", "--herald", "5,4=0", "--outcome", "1,3", "--gamma", 0.9, "--json"]
    wanted = cli("predict", "result.json", "--port-losses", *asked).json
    assert (wanted["outputs"], wanted["all_arrive"]) == ([1, 2, 3], True)
    assert 0 < wanted["success"]["sigma"] < 0.01
    for name in ("m.csv", "m.mat"):
        assert cli("export", "result.json", name).code == 0
        found = cli("predict", name, *asked).json
        assert found["outcomes"][0]["value"] == pytest.approx(wanted["outcomes"][0]["value"])
        assert "up to a factor" in found["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hadamard:2", "--herald", "1=1"], "never met"),
        (["fourier:3", "--herald", "4"], "the ports are 1 to 3"),
        (["fourier:3", "--herald", "1=x"], "number of photons"),
        (["fourier:3", "--herald", "1", "--postselect", "1,2=1"], "the ports are 2, 3"),
        (["fourier:3", "--herald", "1", "--outcome", "1,2"], "names a herald"),
        (["fourier:3", "--port-losses"], "only a result"),
        (["twice.npy"], "Divided by 2"),
    ],
)
def test_bad_arguments(cli, arguments, message):
    write_matrix(2 * haar_unitary(3, 0), "twice.npy")
    outcome = cli("predict", *arguments, "--inputs", "1,2")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_a_real_lossy_device_is_predicted_as_well_as_its_authors_did(shared_data):
    ours, authors = broome_distances(shared_data / "devices" / "broome_6x6")
    assert authors == pytest.approx(0.122, abs=0.001)
    assert ours <= authors
