"""Counts and results in other programs' formats."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lab_driver import __version__
from lab_driver.characterization import Measurements, Result
from lab_driver.errors import InputError
from lab_driver.formats._new_file import new_file, new_files
from lab_driver.formats._text import PathLike

NEXUS_VERSION = 1


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if value != value else int(value) if value.is_integer() else value
    # A spreadsheet would run such text as a formula.
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table in which numbers keep every digit and text stays text."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))


def write_count_tables(measurements: Measurements, folder: PathLike) -> Path:
    """Write the CSV files that `read_count_tables` reads."""
    with new_files(folder) as scratch:
        for prefix, each in (("", measurements), ("calibration_", measurements.calibration)):
            if each:
                _write_singles(each, scratch / f"{prefix}singles.csv")
                _write_scans(each, scratch / f"{prefix}coincidences.csv")
        _write_spectra(measurements, scratch / "spectra.csv")
    return Path(folder)


def _write_singles(measurements: Measurements, path: Path) -> None:
    with_dark = any(singles.background is not None for singles in measurements.singles)
    rows = []
    for singles in measurements.singles:
        dark = 0 * singles.counts if singles.background is None else singles.background
        for repetition, output in np.argwhere(np.isfinite(singles.counts)).tolist():
            values = [float(each[repetition, output]) for each in (singles.counts, dark)]
            rows.append([singles.input + 1, output + 1, repetition + 1, *values[: 1 + with_dark]])
    write_csv(path, ["input", "output", "repetition", "counts", *["background"] * with_dark], rows)


def _write_scans(measurements: Measurements, path: Path) -> None:
    scans = measurements.scans
    extras = [
        name
        for name in ("duration_s", "accidentals", "monitor")
        if scans and all(getattr(scan, name) is not None for scan in scans)
    ]
    visits: dict[tuple[Any, ...], int] = {}
    rows = []
    for scan in scans:
        columns = [scan.delay_fs, scan.counts, *(getattr(scan, name) for name in extras)]
        values = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(float)
        repetitions = []
        for delay_fs in scan.delay_fs.tolist():
            visits[scan.inputs, delay_fs] = visits.get((scan.inputs, delay_fs), 0) + 1
            repetitions.append(visits[scan.inputs, delay_fs])
        for curve, point in np.argwhere(np.isfinite(scan.counts)).tolist():
            ports = [int(port) + 1 for port in (*scan.inputs, *scan.outputs[curve])]
            rows.append([*ports, *values[curve, point].tolist(), repetitions[point]])
    header = ["input_a", "input_b", "output_a", "output_b", "delay_fs", "counts", *extras]
    header += ["repetition"] * (max(visits.values(), default=0) > 1)
    write_csv(path, header, (row[: len(header)] for row in rows))


def _write_spectra(measurements: Measurements, path: Path) -> None:
    spectra = measurements.spectra
    if len(spectra) > 2 and all(scan.sources == scan.inputs for scan in measurements.scans):
        names = [f"input_{port + 1}" for port in range(len(spectra))]
    else:
        spectra, names = spectra[:2], ["source_a", "source_b"][: len(spectra)]
    axis = np.unique(np.concatenate([[], *(spectrum.wavelength_nm for spectrum in spectra)]))
    table = np.full((len(axis), 1 + len(spectra)), np.nan)
    table[:, 0] = axis
    for column, spectrum in enumerate(spectra, 1):
        table[np.searchsorted(axis, spectrum.wavelength_nm), column] = spectrum.intensity
    write_csv(path, ["wavelength_nm", *names], table.tolist())


def write_nexus(
    path: PathLike, measurements: Measurements | None = None, result: Result | None = None
) -> Path:
    """Write counts, a result or both to a new NeXus/HDF5 file. Ports count from 1 there."""
    try:
        import h5py
    except ImportError:
        raise InputError("NeXus needs h5py: pip install 'lab_driver[hdf5]'") from None
    with new_file(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(default="entry", creator=f"lab_driver {__version__}")
        file.attrs["lab_driver_format_version"] = NEXUS_VERSION
        entry = _group(file, "entry", "NXentry", program_name="lab_driver")
        if measurements:
            _put_counts(entry, measurements)
            if measurements.calibration:
                _put_counts(_group(entry, "calibration", "NXsubentry"), measurements.calibration)
            for number, spectrum in enumerate(measurements.spectra, 1):
                values = {"intensity": spectrum.intensity, "wavelength": spectrum.wavelength_nm}
                data = _data(entry, f"spectrum_{number}", ["wavelength"], **values)
                data["wavelength"].attrs["units"] = "nm"
        if result:
            _put_result(entry, result)
        curves = (name for name in entry if name.startswith(("scan", "singles")))
        entry.attrs["default"] = "amplitudes" if result else min(curves, default="")
    return Path(path)


def _group(parent: Any, name: str, kind: str, **values: Any) -> Any:
    group = parent.create_group(name)
    group.attrs["NX_class"] = kind
    group.update({key: value for key, value in values.items() if value is not None})
    return group


def _data(parent: Any, name: str, axes: list[str], **values: Any) -> Any:
    group = _group(parent, name, "NXdata", **values)
    group.attrs.update(signal=next(iter(values)), axes=axes)
    return group


def _put_counts(entry: Any, measurements: Measurements) -> None:
    ports = np.arange(1, measurements.modes + 1)
    for singles in measurements.singles:
        values = {"counts": singles.counts, "output": ports, "background": singles.background}
        _data(entry, f"singles_{singles.input + 1}", [".", "output"], **values)
    for number, scan in enumerate(measurements.scans, 1):
        data = _data(
            entry, f"scan_{number}", [".", "delay"], counts=scan.counts, delay=scan.delay_fs,
            inputs=np.add(scan.inputs, 1), outputs=scan.outputs + 1,
            sources=np.add(scan.sources, 1),
            duration=scan.duration_s, accidentals=scan.accidentals, monitor=scan.monitor,
        )  # fmt: skip
        data["delay"].attrs["units"] = "fs"
        if "duration" in data:
            data["duration"].attrs["units"] = "s"


def _put_result(entry: Any, result: Result) -> None:
    ports = np.arange(1, len(result.unitary) + 1)
    amplitude = np.abs(result.unitary)
    _data(entry, "amplitudes", ["output", "input"], amplitude=amplitude, output=ports, input=ports)
    names = ("unitary", "sigma", "replicates", "method", "model_fits", "gauge")
    values = {name: getattr(result, name) for name in names}
    values |= {"gamma": result.gamma.value, "gamma_sigma": result.gamma.sigma}
    _group(entry, "result", "NXcollection", warnings="\n".join(result.warnings), **values)
