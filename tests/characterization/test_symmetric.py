import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_driver.characterization import analyze
from lab_driver.characterization._choice import solution
from lab_driver.characterization._fit import information
from lab_driver.characterization._fit.symmetric import invert_in_place, solve_damped, square_root
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts


def positive(size, seed):
    """Return a positive definite matrix, and the very different units of its rows."""
    rng = np.random.default_rng(seed)
    rows, units = rng.normal(size=(size, 3 * size)), 10 ** rng.uniform(-4, 4, size)
    return rows @ rows.T * np.outer(units, units), units


@given(st.integers(1, 12), st.integers(0, 1000))
def test_the_inverse_and_the_root_are_what_they_say(size, seed):
    matrix, units = positive(size, seed)
    product = invert_in_place(matrix.copy()) @ matrix
    assert product * np.outer(units, 1 / units) == pytest.approx(np.eye(size), abs=1e-8)
    steps = square_root(matrix) / units
    assert steps.T @ steps == pytest.approx(matrix / np.outer(units, units), abs=1e-7)


@given(st.integers(1, 12), st.integers(0, 1000), st.sampled_from([0.5, -2.0]))
def test_a_damped_solution_leaves_the_matrix_as_it_was(size, seed, share):
    matrix, units = positive(size, seed)
    before, damping = matrix.copy(), share * matrix.diagonal()
    found = solve_damped(matrix, damping, units)
    assert matrix == pytest.approx(before, rel=1e-12)
    if share < 0:
        assert found is None
    else:
        assert (before + np.diag(damping)) @ found == pytest.approx(units)


def test_a_lost_direction_counts_as_unknown():
    assert invert_in_place(np.ones((2, 2)))[0, 0] > 1e12


def test_saving_memory_changes_no_result(monkeypatch):
    counts = simulate_counts(haar_unitary(4, 0), seed=0, flaws="ordinary")
    plain = analyze(counts, bootstrap=0)
    monkeypatch.setattr(information, "_CHUNK_NUMBERS", 1000)
    chunked = analyze(counts, bootstrap=0)
    assert chunked.matrix == pytest.approx(plain.matrix, abs=1e-6)
    assert chunked.matrix_sigma == pytest.approx(plain.matrix_sigma, abs=1e-6)
    # A large fit also takes fewer steps to settle the sizes of the flaws.
    monkeypatch.setattr(solution, "_MOST_SMALL_PARAMETERS", 0)
    assert (
        np.linalg.norm(analyze(counts, bootstrap=0).matrix - plain.matrix) < plain.whole_error / 3
    )
