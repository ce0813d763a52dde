"""Stored counts and results, for other programs."""

from pathlib import Path

from lab_driver import formats
from lab_driver.characterization import Result, analyze
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions
from lab_driver.formats._internal import DEFAULTS, PathLike
from lab_driver.runs import load_measurements
from lab_driver.runs._internal import load_run


def export(source: PathLike, target: PathLike, *, reading: ReadOptions = DEFAULTS) -> Path:
    """Write a run, count tables or a result in the format that the target's name asks for.

    ``.nxs``, ``.h5`` and ``.hdf5`` are NeXus; ``.npy``, ``.mat`` and ``.csv`` hold the matrix; and
    a name without an extension is a folder of count tables.
    """
    suffix, only_result = Path(target).suffix.lower(), Path(source).is_file()
    if suffix in (".npy", ".mat", ".csv"):
        result = _result(source, reading)
        return formats.write_matrix(
            result.unitary, target, sigma=result.sigma, gamma=result.gamma.value
        )
    if suffix in (".nxs", ".nx5", ".h5", ".hdf5"):
        counts = None if only_result else load_measurements(source, options=reading)
        stored = only_result or any(Path(source).glob("result*.json"))
        return formats.write_nexus(target, counts, formats.load_result(source) if stored else None)
    if suffix[1:].isalpha() and not Path(target).is_dir():
        raise InputError(f"{target}: write to a folder, or to .nxs, .h5, .npy, .mat or .csv")
    return formats.write_count_tables(load_measurements(source, options=reading), target)


def _result(source: PathLike, reading: ReadOptions) -> Result:
    if Path(source).is_file() or any(Path(source).glob("result*.json")):
        return formats.load_result(source)
    recording = load_run(source)
    if recording:
        return recording.analyze(bootstrap=0)
    return analyze(load_measurements(source, options=reading), bootstrap=0)
