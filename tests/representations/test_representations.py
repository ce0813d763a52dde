import itertools
import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from sympy.physics.quantum.spin import Rotation

from lab_driver import representations as rep
from lab_driver.errors import InputError
from lab_driver.multiphoton import immanant
from lab_driver.optics import haar_unitary
from lab_driver.representations._bosons import inner, move

IRREPS = [((3,), 2), ((2, 1), 3), ((3, 1), 3), ((2, 2, 1), 3), ((2, 1, 1), 4), ((2, 2), 4), ((), 3)]


@st.composite
def irreps(draw):
    modes = draw(st.integers(1, 5))
    shapes = [p for total in range(6) for p in rep.partitions(total) if len(p) <= modes]
    return draw(st.sampled_from(shapes)), modes


@given(irreps())
def test_the_dimension_is_that_of_the_hook_content_formula(irrep):
    shape, modes = irrep
    cells = [(i, j) for i, row in enumerate(shape) for j in range(row)]
    hooks = math.prod(shape[i] - j + sum(row > j for row in shape[i + 1 :]) for i, j in cells)
    size = math.prod(modes + j - i for i, j in cells) // hooks
    assert rep.dimension(shape, modes) == len(set(rep.patterns(shape, modes))) == size


@pytest.mark.parametrize(("shape", "modes"), IRREPS)
def test_basis_sets_have_the_multiplicities_of_the_patterns(shape, modes):
    weights = [rep.weight(pattern) for pattern in rep.patterns(shape, modes)]
    found = {weight: len(states) for weight, states in rep.basis_sets(shape, modes).items()}
    assert found == {weight: weights.count(weight) for weight in weights}


@pytest.mark.parametrize(("shape", "modes"), IRREPS)
def test_canonical_states_are_orthogonal_and_raise_positively(shape, modes):
    states = rep.canonical_states(shape, modes)
    assert [state.pattern for state in states] == rep.patterns(shape, modes)
    for a, b in itertools.permutations(states, 2):
        assert inner(a.terms, b.terms) == 0
        assert all(inner(a.terms, move(b.terms, k, k + 1)) >= 0 for k in range(modes - 1))
    for state in states:
        assert state.occupations == rep.weight(state.pattern)
        assert rep.canonical_state(state.pattern).terms == state.terms


@pytest.mark.parametrize(("shape", "modes"), IRREPS)
def test_the_fast_route_equals_the_boson_one_on_any_chain(shape, modes):
    unitary, patterns = haar_unitary(modes, 3), rep.patterns(shape, modes)
    for chain in (None, np.roll(range(modes), 1).tolist()):
        slow = [[rep.d_function(unitary, a, b, chain) for b in patterns] for a in patterns]
        assert rep.d_matrix(unitary, shape, chain) == pytest.approx(np.array(slow), abs=1e-12)


@given(irreps(), st.integers(0, 10**6))
def test_d_is_a_unitary_homomorphism_with_schur_characters(irrep, seed):
    shape, modes = irrep
    u, v = haar_unitary(modes, seed), haar_unitary(modes, seed + 1)
    d = rep.d_matrix(u, shape)
    assert np.abs(d @ rep.d_matrix(v, shape) - rep.d_matrix(u @ v, shape)).max() < 1e-11
    assert np.abs(d @ d.conj().T - np.eye(len(d))).max() < 1e-11
    x, steps = np.linalg.eigvals(u)[:, None], np.arange(modes)[::-1]
    powers = steps + np.pad(np.array(shape, int), (0, modes - len(shape)))
    assert np.trace(d) == pytest.approx(
        np.linalg.det(x**powers) / np.linalg.det(x**steps), abs=1e-7
    )


def test_su2_gives_wigners_d():
    a, b, c = 0.3, 1.1, -2.0
    turn = np.array([[np.cos(b / 2), -np.sin(b / 2)], [np.sin(b / 2), np.cos(b / 2)]])
    unitary = (
        np.exp(-0.5j * a * np.array([[1], [-1]])) * turn * np.exp(-0.5j * c * np.array([1, -1]))
    )
    j = sympy.Rational(3, 2)
    wigner = [
        [complex(Rotation.D(j, j - m, j - n, a, b, c).doit()) for n in range(4)] for m in range(4)
    ]
    assert rep.d_matrix(unitary, (3,)) == pytest.approx(np.array(wigner), abs=1e-12)


def block(unitary, shape, rows, columns, chain=None):
    """The D-functions between the states with one photon in each of these rows and columns."""
    modes = len(unitary)
    order = range(modes) if chain is None else chain
    weights = [rep.weight(pattern) for pattern in rep.patterns(shape, modes)]
    pick = [[w == tuple(int(k in s) for k in order) for w in weights] for s in (rows, columns)]
    return rep.d_matrix(unitary, shape, chain)[np.ix_(*pick)]


@pytest.mark.parametrize("modes", [2, 3, 4, 5])
def test_kostant_the_principal_theorem_and_the_conjecture_on_every_submatrix(modes):
    unitary = haar_unitary(modes, modes)
    for size in range(1, modes + 1):
        subsets = list(itertools.combinations(range(modes), size))
        for shape, rows, columns in itertools.product(rep.partitions(size), subsets, subsets):
            functions = block(unitary, shape, rows, columns)
            assert functions.shape == (rep.character(shape, [1] * size),) * 2
            expected = immanant(unitary[np.ix_(rows, columns)], shape)
            assert np.trace(functions) == pytest.approx(expected, abs=1e-11)


def test_the_littlewood_relation():
    unitary, whole = haar_unitary(4, 1), range(4)

    def total(shape, ports):
        return np.trace(block(unitary, shape, ports, ports))

    products = sum(total((3,), set(whole) - {k}) * total((1,), {k}) for k in whole)
    assert products == pytest.approx(total((3, 1), whole) + total((4,), whole))


def test_an_exact_polynomial_evaluates_to_the_number():
    unitary, patterns = haar_unitary(3, 0), rep.patterns((2, 1), 3)
    values = {f"U_{i + 1}_{j + 1}": unitary[i, j] for i in range(3) for j in range(3)}
    exact = rep.d_polynomial(patterns[2], patterns[5])
    assert not exact.atoms(sympy.Float)
    assert complex(exact.subs(values)) == pytest.approx(rep.d_matrix(unitary, (2, 1))[2, 5])
    assert str(rep.d_polynomial([[2, 0], [2]], [[2, 0], [1]])) == "sqrt(2)*U_1_1*U_1_2"
    assert rep.d_polynomial([[2, 0], [2]], [[1, 1], [1]]) == 0


def test_one_state_of_a_huge_irrep_needs_none_of_the_others():
    pattern = [[9, 3, 0, 0, 0, 0], [8, 3, 0, 0, 0], [8, 2, 0, 0], [7, 2, 0], [7, 1], [6]]
    assert rep.dimension((9, 3), 6) > 40_000
    assert rep.d_function(np.eye(6), pattern, pattern) == pytest.approx(1)
    large = rep.d_function(haar_unitary(2, 0), [[90, 0], [45]], [[90, 0], [40]])
    assert large == pytest.approx(rep.d_matrix(haar_unitary(2, 0), (90,))[45, 50], abs=1e-12)


def test_characters_are_orthogonal():
    shapes = rep.partitions(6)
    table = np.array([[rep.character(shape, cycles) for cycles in shapes] for shape in shapes])
    centralizers = [
        math.prod(k ** c.count(k) * math.factorial(c.count(k)) for k in set(c)) for c in shapes
    ]
    assert (table.T @ table == np.diag(centralizers)).all()
    assert [rep.character((2, 1), cycles) for cycles in rep.partitions(3)] == [-1, 0, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rep.d_matrix(np.eye(2), (1, 2)), "do not rise"),
        (lambda: rep.d_matrix(np.eye(2), (1, 1, 1)), "no irrep"),
        (lambda: rep.d_matrix(2 * np.eye(2), (2,)), "needs a unitary"),
        (lambda: rep.d_matrix(np.eye(8), (20, 10, 5)), "over the limit"),
        (lambda: rep.canonical_state([[2, 1], [3]]), "cannot stand below"),
        (lambda: rep.canonical_states((1,), 3, [0, 0, 1]), "each once"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
