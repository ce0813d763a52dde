"""Matrices, as people have them."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Matrix
from lab_driver.errors import InputError
from lab_driver.formats._json import matrix_from_json, matrix_of_result, read_json, result_file
from lab_driver.formats._matlab import read_mat
from lab_driver.formats._matrix_text import join_parts, read_printed
from lab_driver.formats._new_file import new_file
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._text import (
    MEGABYTE,
    OLD_EXCEL_START,
    XLSX_START,
    PathLike,
    first_bytes,
    tell,
)
from lab_driver.formats._workbook import damage_reported
from lab_driver.optics import haar_unitary

MAX_MATRIX_MODES = 2048
_MAX_BYTES = 250 * MEGABYTE
_NAMES = "fourier:N, haar:N:SEED, hadamard:N, identity:N, reversal:N or permutation:3,1,2"


def read_matrix(
    source: PathLike, *, imaginary: PathLike | None = None, options: ReadOptions = DEFAULTS
) -> Matrix:
    """Read a matrix, ``U[output, input]``. Nothing is ever unpickled.

    Parameters
    ----------
    source : path or str
        ``.npy``, ``.mat``, xlsx or text, a result or its run folder, or a name such as
        ``"fourier:4"``.
    imaginary : path, optional
        The imaginary part, if ``source`` holds only the real one.
    options : ReadOptions
        Settles what the file leaves open, such as a unit or the decimal mark.

    Returns
    -------
    ndarray
        Complex, of shape (outputs, inputs).

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("splitter.txt").write_text("[0.8, 0.6i; 0.6i, 0.8]")
    >>> read_matrix("splitter.txt").tolist()
    [[(0.8+0j), 0.6j], [0.6j, (0.8+0j)]]
    >>> read_matrix("fourier:4").shape
    (4, 4)
    """
    if imaginary is not None:
        options = replace(options, complex_columns="none")
    if re.fullmatch(r"[A-Za-z]{2,}:[^/\\]*", str(source)) and not Path(source).exists():
        matrix = _named(str(source))
    else:
        matrix = _checked(_read_file(result_file(source), options), source)
        tell(
            source,
            f"a matrix of {len(matrix)} rows (outputs) and {matrix.shape[1]} columns (inputs)",
        )
    if imaginary is None:
        return matrix
    other = read_matrix(imaginary, options=options)
    if matrix.shape != other.shape or matrix.imag.any() or other.imag.any():
        raise InputError(f"{source} and {imaginary} must be real matrices of the same shape")
    return matrix + 1j * other


def _named(name: str) -> Matrix:
    kind, _, rest = name.lower().partition(":")
    if not re.fullmatch(r"\d{1,18}([:,]\d{1,18})*", rest, re.ASCII):
        raise InputError(f"{name}: no such file, and not a name such as {_NAMES}")
    size, *more = numbers = [int(part) for part in re.split("[:,]", rest)]
    if kind == "permutation":
        if sorted(numbers) != list(range(1, len(numbers) + 1)):
            raise InputError(f"{name}: list the output of each input, every port once")
        return np.eye(len(numbers), dtype=complex)[:, np.subtract(numbers, 1)]
    if not 1 <= size <= MAX_MATRIX_MODES:
        raise InputError(f"{name}: the size must be from 1 to {MAX_MATRIX_MODES}")
    index = np.arange(size)
    if kind == "haar" and len(more) <= 1:
        return haar_unitary(size, more[0] if more else 0)
    if kind == "fourier" and not more:
        return np.exp(2j * np.pi * (np.outer(index, index) % size) / size) / np.sqrt(size)
    if kind == "hadamard" and not more:
        if size & (size - 1):
            raise InputError(f"{name}: the size must be a power of 2")
        odd = np.bitwise_count(index[:, None] & index) % 2
        return np.where(odd, -1 + 0j, 1) / np.sqrt(size)
    if kind in ("identity", "reversal") and not more:
        return np.eye(size, dtype=complex)[index if kind == "identity" else index[::-1]]
    raise InputError(f"{name}: no such file, and not a name such as {_NAMES}")


def _checked(values: Any, path: PathLike) -> Matrix:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or array.ndim != 2 or not array.size:
        raise InputError(f"{path}: holds {array.dtype} of shape {array.shape}, not a matrix")
    if max(array.shape) > MAX_MATRIX_MODES:
        raise InputError(f"{path}: over the limit of {MAX_MATRIX_MODES} modes")
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0] + 1
        raise InputError(f"{path}: no finite number in row {row}, column {column}")
    return np.array(array, dtype=complex)


def _read_file(path: Path, options: ReadOptions) -> Any:
    start = first_bytes(path)
    is_json = (
        re.match(rb'[^\w{]*\{\s*"', start.replace(b"\0", b"")) or path.suffix.lower() == ".json"
    )
    if not is_json:  # A result holds much more than its matrix, and has a limit of its own.
        first_bytes(path, _MAX_BYTES)
    if start.startswith(b"\x93NUMPY"):
        if b"'|O'" in start:
            raise InputError(f"{path}: holds pickled objects, which are never loaded")
        with damage_reported(path, ".npy file"):
            return np.load(path, mmap_mode="r", allow_pickle=False)
    if start.startswith(b"MATLAB"):
        return read_mat(path, start, options.sheet)
    if start[:1] == b"\x80" or path.suffix.lower() in (".pkl", ".pickle", ".npy", ".npz", ".mat"):
        raise InputError(
            f"{path}: not a .npy file, a MATLAB file of version 5 to 7, or text; "
            "a pickle is never loaded"
        )
    if is_json:
        content = read_json(path)
        if isinstance(content, dict) and "unitary" in content:
            return (
                matrix_of_result(content, path)
                if "gamma" in content
                else matrix_from_json(content["unitary"], f"{path}: unitary")
            )
        if not isinstance(content, list):
            return matrix_from_json(content, f"{path}: its content")
        return matrix_from_json({"real": content, "imag": content}, f"{path}: its content").real
    is_text = not start.startswith((XLSX_START, OLD_EXCEL_START))
    table, keys = read_printed(path, options, is_text)
    return join_parts(path, _checked(table, path), keys, options)


def write_matrix(matrix: ArrayLike, path: PathLike, **others: Any) -> Path:
    """Write a new ``.npy``, ``.mat`` or ``.csv`` file. Only ``.mat`` holds the ``others`` too.

    There the matrix is called ``unitary``, or ``matrix`` if one of the others takes that name.

    Returns
    -------
    Path
        The new file, which `read_matrix` reads.

    Examples
    --------
    >>> read_matrix(write_matrix([[0.8, 0.6j], [0.6j, 0.8]], "splitter.csv")).tolist()
    [[(0.8+0j), 0.6j], [0.6j, (0.8+0j)]]
    """
    values, suffix = np.asarray(matrix, dtype=complex), Path(path).suffix.lower()
    if suffix not in (".npy", ".mat", ".csv"):
        raise InputError(f"{path}: a matrix is written as .npy, .mat or .csv")
    with new_file(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".mat":
            from scipy.io import savemat

            named = {"matrix" if "unitary" in others else "unitary": values} | others
            savemat(file, {name: value for name, value in named.items() if value is not None})
        else:
            for row in values.tolist():
                file.write((",".join(f"{z.real!r}{z.imag:+}i" for z in row) + "\n").encode())
    return Path(path)
