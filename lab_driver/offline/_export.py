"""Stored counts and results, for other programs."""

from pathlib import Path

import numpy as np

from lab_driver import formats
from lab_driver._caveats import part_in_words, unfit, warn_all
from lab_driver.characterization import Measurements, Result, analyze
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions
from lab_driver.formats._internal import DEFAULTS, PathLike, holds_count_tables
from lab_driver.offline._paper import PAPER_SUFFIXES, write_paper, write_piece
from lab_driver.runs import Recording, load_measurements
from lab_driver.runs._internal import load_run

_MATLAB_VERSION = 2
_IN_MATLAB = ("matrix_sigma", "unitary", "sigma", "overlaps", "model_fits")


def export(
    source: PathLike,
    target: PathLike,
    *,
    reading: ReadOptions = DEFAULTS,
    paper: bool = False,
    salvage: bool = False,
) -> Path:
    """Write a run, count tables or a result in the format that the target's name asks for.

    ``.nxs``, ``.h5`` and ``.hdf5`` are NeXus; ``.npy``, ``.mat`` and ``.csv`` hold the matrix,
    with any loss inside it; ``.pdf``, ``.svg`` and ``.png`` are a figure; ``.tex`` is the matrix
    with its errors; ``.md`` and ``.txt`` are a methods paragraph; and a name without an extension
    is a folder of count tables. With ``paper``, the target is a folder for all that a paper needs.
    ``salvage`` uses every intact line of a damaged run.

    Returns
    -------
    Path
        The new file or folder. Nothing is overwritten.

    Examples
    --------
    >>> from lab_driver.bench import demo
    >>> export(demo(2, out="run").run, "matrix.tex").name
    'matrix.tex'
    """
    suffix, only_result = Path(target).suffix.lower(), Path(source).is_file()
    if paper or suffix in PAPER_SUFFIXES:
        result = _result(source, reading, salvage)
        warn_all(unfit(result, source))
        write = write_paper if paper else write_piece
        return write(result, *_counts_if_any(source, reading, salvage), target)
    if suffix in (".npy", ".mat", ".csv"):
        return _write_matrix(_result(source, reading, salvage), source, target)
    if suffix in (".nxs", ".nx5", ".h5", ".hdf5"):
        counts = (
            None if only_result else load_measurements(source, options=reading, salvage=salvage)
        )
        stored = only_result or any(Path(source).glob("result*.json"))
        return formats.write_nexus(target, counts, formats.load_result(source) if stored else None)
    if suffix[1:].isalpha() and not Path(target).is_dir():
        raise InputError(
            f"{target}: write to a folder, or to .nxs, .h5, .npy, .mat, .csv, .pdf, .svg, .png, "
            ".tex or .md"
        )
    return formats.write_count_tables(
        load_measurements(source, options=reading, salvage=salvage), target
    )


def _write_matrix(result: Result, source: PathLike, target: PathLike) -> Path:
    beside = {name: getattr(result, name) for name in _IN_MATLAB}
    beside |= {"inputs": np.add(result.inputs, 1), "outputs": np.add(result.outputs, 1)}
    beside |= {"gamma": result.gamma.value, "warnings": "\n".join(result.warnings)}
    beside["lab_driver_format_version"] = _MATLAB_VERSION
    written = formats.write_matrix(result.matrix, target, **beside)
    warn_all(unfit(result, source))
    if result.unitary is None and written.suffix.lower() != ".mat":
        warn_all([f"{target} has no port numbers: it holds {part_in_words(result)}"])
    return written


def _counts_if_any(
    source: PathLike, reading: ReadOptions, salvage: bool
) -> tuple[Measurements | None, Recording | None]:
    if Path(source).is_file():
        return None, None
    if recording := load_run(source, salvage=salvage):
        return recording.measurements(), recording
    tables = holds_count_tables(source)
    return load_measurements(source, options=reading, salvage=salvage) if tables else None, None


def _result(source: PathLike, reading: ReadOptions, salvage: bool) -> Result:
    if Path(source).is_file() or any(Path(source).glob("result*.json")):
        return formats.load_result(source)
    recording = load_run(source, salvage=salvage)
    if recording:
        return recording.analyze(bootstrap=0)
    return analyze(load_measurements(source, options=reading, salvage=salvage), bootstrap=0)
