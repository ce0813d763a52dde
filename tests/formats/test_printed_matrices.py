"""Matrices are read as programs print them."""

import pprint
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions, _matrix, read_matrix
from lab_driver.optics import haar_unitary

WANTED = [[0.6, -0.8j], [-0.8j, 0.6 + 1e-7j]]


def read(folder, text, **options):
    (folder / "u.txt").write_text(text, encoding="utf-8")
    return read_matrix(folder / "u.txt", options=ReadOptions(**options))


@settings(max_examples=200)
@given(
    st.integers(0, 2**31),
    st.tuples(st.integers(2, 7), st.integers(1, 7)),
    st.sampled_from([complex, np.complex64, float, int]),
    st.sampled_from([str, repr, lambda m: pprint.pformat(m.tolist()), lambda m: repr(list(m))])
    | st.sampled_from([lambda m: repr([list(row) for row in m]), lambda m: "\n".join(map(str, m))]),
    st.integers(20, 200),
    st.booleans(),
    st.sampled_from("-+ "),
)
@pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
def test_whatever_numpy_and_python_print(tmp_path, seed, shape, kind, show, width, suppress, sign):
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(2, *shape)) * 10.0 ** rng.integers(-4, 3, (2, *shape))
    parts = np.where(rng.random(parts.shape) < 0.3, parts.round(1), parts)
    matrix = (parts[0] + 1j * parts[1] if np.dtype(kind).kind == "c" else parts[0]).astype(kind)
    with np.printoptions(linewidth=width, suppress=suppress, sign=sign, threshold=sys.maxsize):
        text = show(matrix)
    found = read(tmp_path, text, complex_columns="none")
    np.testing.assert_allclose(found, matrix, rtol=1e-6, atol=1e-8, err_msg=text, strict=False)
    assert found.shape == shape


@pytest.mark.parametrize(
    "printed",
    [
        "[0.6 -0.8i;-0.8i 0.6+1e-07i]",
        "U = [0.6, ...\n -0.8*1i;\n 0 - 0.8j, 0.6 + 1e-7i];  % measured",
        "ans =\n\n 1.0e-01 *\n\n Column 1\n\n 6 + 0i\n 0 - 8i\n\n Column 2\n\n 0 - 8i\n 6 + 1e-6i",
        "Out[3]= {{0.6`, 0. - 0.8 I}, {-0.8 I, 0.6 + \n  1.*^-7 I}}",
        "2×2 Matrix{ComplexF64}:\n 0.6+0.0im  0.0-0.8im\n 0.0-0.8im  0.6+1.0e-7im",
        "ComplexF64[0.6 + 0.0im 0.0 - 0.8im; 0.0 - 0.8im 0.6 + 1.0e-7im]",
        "The unitary\n[\n [0.6 + 0j, 0 + -0.8j],\n [0 + -0.8j, 0.6 + 1e-7j],\n]\nDone.",
        "((0.6, -0.8j), ((-0-0.8j), (0.6+1e-07j)))",
        "(0.6,0) (0,-0.8)\n(0,-0.8) (0.6,1e-7)",
        "re1,im1,re2,im2\n0.6,0,0,-0.8\n0,-0.8,0.6,1e-7",
        "im2,re2,im1,re1\n-0.8,0,0,0.6\n1e-7,0.6,-0.8,0",
        "Re 1,Re 2,Im 1,Im 2\n0.6,0,0,-0.8\n0,0.6,-0.8,1e-7",
    ],
)
def test_what_other_programs_print(tmp_path, printed):
    np.testing.assert_allclose(read(tmp_path, printed), WANTED, rtol=1e-14)


@pytest.mark.parametrize(
    ("printed", "cause"),
    [
        (str(np.eye(40)), "left out"),
        ("2×9 Matrix{Float64}:\n 1.0 … 0.0\n 0.0 … 1.0", "left out"),
        ("1/sqrt(2) * [1 1; 1 -1]", "formulas and factors"),
        ("U = 0.5 * [1 1; 1 -1]", "formulas and factors"),
        ("np.array([[1, 1], [1, -1]]) / 2", "formulas and factors"),
        ("[0 1; 2 0]'", "formulas and factors"),
        ("[1 - 0.5 0; 0 1 0]", "formulas and factors"),
        ("{{1, Sqrt[2]}, {1, 0}}", "formulas and factors"),
        ("[[1, 0], [0, 1]]\n[[0, 1], [1, 0]]", "more than one"),
        ("[1 0; 0 1]\n[0 1; 1 0]", "more than one"),
        ("re1,im1,re2\n1,0,0\n0,0,1", "not one for each"),
        ("[[1, 0], [0]]", "row 2 has 1 entries"),
        ("[[1, 0], [0, 1]", "do not match"),
        ("0.6,(0.8)\n0.8,0.6", "line 1: '.0.8.' .*negative number"),
        ("(0.6),(0.8)\n0.8,0.6", "line 1: '.0.6.' .*negative number"),
        ("0,6;(0,8)\n0,8;0,6", "negative number"),
    ],
    ids=range(16),
)
def test_what_is_not_all_there_is_refused(tmp_path, printed, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, printed)


def test_parts_in_turn_are_known_by_giving_a_unitary(tmp_path):
    unitary = haar_unitary(3, 0)
    for name, matrix in ("whole", unitary), ("lossy", unitary * [1, 0.5, 0.2]):
        np.savetxt(tmp_path / name, matrix.view(float))
    with pytest.warns(LabDriverWarning, match="in turn"):
        np.testing.assert_array_equal(read_matrix(tmp_path / "whole"), unitary)
    with pytest.warns(LabDriverWarning, match="--complex-columns"):
        assert read_matrix(tmp_path / "lossy").shape == (3, 6)
    found = read_matrix(tmp_path / "lossy", options=ReadOptions(complex_columns="alternating"))
    np.testing.assert_array_equal(found, matrix)


def test_a_result_is_not_held_to_the_limit_of_a_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr(_matrix, "_MAX_BYTES", 10)
    assert read(tmp_path, '{"real": [[1.0]], "imag": [[0.0]]}').tolist() == [[1]]
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, "1.0 0.0\n0.0 1.0")
