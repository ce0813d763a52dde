import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_driver import multiphoton as mp
from lab_driver.errors import InputError
from lab_driver.multiphoton._comparison import three_fold_rates
from lab_driver.multiphoton._symmetry import _cycle_type
from lab_driver.optics import Envelope, Spectrum, haar_unitary
from lab_driver.representations import character, partitions
from lab_driver.simulators._overlap import builtin_spectra

seeds = st.integers(0, 10**6)


def random_matrix(rows, columns, seed):
    parts = np.random.default_rng(seed).normal(size=(2, rows, columns))
    return parts[0] + 1j * parts[1]


def internal_states(photons, seed):
    states = random_matrix(photons, 2, seed)
    return states / np.linalg.norm(states, axis=1, keepdims=True)


def explicit(unitary, inputs, states):
    """Expand the creation operators over ports and internal modes, one photon at a time."""
    state = {(): 1.0}
    for port, internal in zip(inputs, states, strict=True):
        grown = defaultdict(complex)
        for modes, amplitude in state.items():
            for mode, factor in np.ndenumerate(np.outer(unitary[:, port], internal)):
                grown[tuple(sorted((*modes, mode)))] += amplitude * factor
        state = grown
    found = defaultdict(float)
    for modes, amplitude in state.items():
        key = tuple(sum(port == k for port, _ in modes) for k in range(len(unitary)))
        found[key] += abs(amplitude) ** 2 * math.prod(
            math.factorial(modes.count(m)) for m in set(modes)
        )
    return {key: value / sum(found.values()) for key, value in found.items()}


@given(st.integers(0, 5), seeds)
def test_immanants_equal_the_sum_over_permutations(size, seed):
    matrix = random_matrix(size, size, seed)
    for shape in partitions(size):
        plain = sum(
            character(shape, _cycle_type(order)) * math.prod(matrix[range(size), list(order)])
            for order in itertools.permutations(range(size))
        )
        assert mp.immanant(matrix, shape) == pytest.approx(plain, abs=1e-10)


@pytest.mark.parametrize("size", [1, 7, 10, 11, 12, 20, 21])
def test_permanents_of_rank_one_and_of_derangements(size):
    left, right = np.exp(1j * np.random.default_rng(size).uniform(0, 7, (2, size)))
    left = left * np.logspace(-6, 6, size)
    exact = math.factorial(size) * left.prod() * right.prod()
    assert mp.permanent(np.outer(left, right)) == pytest.approx(exact, rel=1e-10)
    derangements = sum(
        (-1) ** k * math.factorial(size) // math.factorial(k) for k in range(size + 1)
    )
    assert mp.permanent(1 - np.eye(size), threads=2) == pytest.approx(derangements, rel=1e-10)


def test_the_three_by_three_permanent_has_only_plus_signs():
    assert mp.permanent([[0, 1, 0], [1, 0, 0], [0, 0, 1]]) == pytest.approx(1)


def test_all_immanants_add_up_to_the_diagonal():
    matrix = random_matrix(9, 9, 0)
    total = sum(character(s, [1] * 9) * mp.immanant(matrix, s) for s in partitions(9))
    assert total == pytest.approx(math.factorial(9) * matrix.diagonal().prod(), rel=1e-7)


def test_nothing_gives_one():
    assert mp.permanent(np.zeros((0, 0))) == mp.immanant([], ()) == 1
    assert mp.distribution(np.eye(3), [], np.zeros((0, 0))) == {(0, 0, 0): 1}
    assert mp.probability(np.eye(2), [], (0, 0)) == 1


@given(st.lists(st.integers(0, 4), min_size=1, max_size=4), seeds)
def test_the_distribution_equals_explicit_internal_modes(inputs, seed):
    unitary, states = haar_unitary(5, seed), internal_states(len(inputs), seed)
    gram, expected = states.conj() @ states.T, explicit(unitary, inputs, states)
    assert mp.distribution(unitary, inputs, gram) == pytest.approx(expected, abs=1e-12)
    outcome = sorted(expected)[seed % len(expected)]
    assert mp.probability(unitary, inputs, outcome, gram) == pytest.approx(
        expected[outcome], abs=1e-12
    )
    parts = mp.symmetry_parts(unitary, inputs, outcome, gram)
    assert sum(parts.values()) == pytest.approx(expected[outcome], abs=1e-12)


@pytest.mark.parametrize("clicks", [False, True])
def test_losses_marginals_and_clicks_equal_a_larger_lossless_circuit(clicks):
    unitary, states, inputs = haar_unitary(3, 1), internal_states(3, 2), [0, 0, 2]
    into, out_of = np.array([0.5, 0.9, 0.7]), np.array([0.8, 0.6, 0.4])
    inside = unitary * np.sqrt(into)
    rows = [np.sqrt(t)[:, None] * inside for t in (out_of, 1 - out_of)]
    expected = defaultdict(float)
    for key, value in explicit(
        np.vstack([*rows, np.diag(np.sqrt(1 - into))]), inputs, states
    ).items():
        expected[tuple(min(key[k], 1 if clicks else 9) for k in (2, 0))] += value
    options = {"input_transmission": into, "output_transmission": out_of, "outputs": [2, 0]}
    gram = states.conj() @ states.T
    found = mp.distribution(unitary, inputs, gram, clicks=clicks, **options)
    assert found == pytest.approx(dict(expected), abs=1e-12)
    for outcome, value in expected.items():
        assert mp.probability(
            unitary, inputs, outcome, gram, clicks=clicks, **options
        ) == pytest.approx(value)


def test_two_photons_follow_the_dip_model():
    unitary, spectra = haar_unitary(4, 0), builtin_spectra(2)
    direct, crossed = unitary[1, 0] * unitary[3, 2], unitary[3, 0] * unitary[1, 2]
    for delay in (0.0, 170.0, -400.0, 1e7):
        overlap = 0.9 * Envelope.from_spectra(*spectra)(delay)
        model = (
            abs(direct) ** 2 + abs(crossed) ** 2 + 2 * overlap * (direct * crossed.conjugate()).real
        )
        gram = mp.gram_matrix(spectra, [delay, 0], gamma=0.9)
        assert mp.probability(unitary, [0, 2], (0, 1, 0, 1), gram) == pytest.approx(model, abs=1e-6)


def test_gaussian_overlaps_have_the_phase_of_the_carrier():
    line = Spectrum.gaussian(800, 0.5)
    omega, width = 2 * np.pi * 299.792458 / 800 * np.array([1, 0.5 / 800 / 2.35482])
    expected = np.exp(1j * omega * 900 - (width * 900) ** 2 / 2)
    assert mp.gram_matrix([line, line], [0, 900])[0, 1] == pytest.approx(expected, abs=1e-3)


def test_the_symmetry_parts_and_the_published_three_photon_form():
    unitary, c = haar_unitary(3, 5), 0.6
    gram = np.array([[1, c, c], [c, 1, 1], [c, 1, 1]])
    parts = mp.symmetry_parts(unitary, [0, 1, 2], (1, 1, 1), gram)
    assert parts[1, 1, 1] == pytest.approx(0, abs=1e-14)
    assert parts[(3,)] == pytest.approx(
        abs(mp.permanent(unitary)) ** 2 * mp.permanent(gram).real / 6
    )
    assert sum(parts.values()) == pytest.approx(mp.three_photon_rate(unitary, c**2))
    assert mp.symmetry_parts(unitary, [0, 1, 2], (1, 1, 1), np.eye(3))[1, 1, 1] == pytest.approx(
        1 / 6
    )


def test_only_a_triad_phase_tells_a_matrix_from_its_conjugate():
    unitary, states = haar_unitary(4, 0), internal_states(3, 1)
    gram = states.conj() @ states.T
    rates = [
        three_fold_rates(u[:, :3], np.array([[0, 1, 3]]), np.array([gram, gram.real]))
        for u in (unitary, unitary.conj())
    ]
    assert rates[0][0, 0] == pytest.approx(explicit(unitary, [0, 1, 2], states)[1, 1, 0, 1])
    assert abs(rates[0][0, 0] - rates[1][0, 0]) > 1e-4
    assert rates[0][1, 0] == pytest.approx(rates[1][1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.permanent(np.ones((60, 60))), r"too large.*operations"),
        (lambda: mp.permanent(np.ones((2000, 2000))), "too large"),
        (lambda: mp.immanant(np.ones((30, 30)), (29, 1)), "too large"),
        (lambda: mp.distribution(np.eye(40), range(20)), "too large"),
        (lambda: mp.probability(np.eye(30), range(30), [1] * 30, np.eye(30)), "too large"),
        (lambda: mp.symmetry_parts(np.eye(9), range(9), [1] * 9), "too large"),
        (lambda: mp.permanent(np.ones((2, 3))), "square"),
        (lambda: mp.immanant(np.eye(3), (2, 2)), "partition of 4"),
        (lambda: mp.distribution(np.eye(2), [0, 2]), "from 0 to 1"),
        (lambda: mp.distribution(np.eye(2), [0, 1], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: mp.distribution(np.ones((2, 2)), [0, 1]), "not unitary"),
    ],
)
def test_bad_or_endless_jobs_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
