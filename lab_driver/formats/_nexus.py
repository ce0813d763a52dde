"""Counts and results as NeXus."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lab_driver import __version__
from lab_driver.characterization import Measurements, Result
from lab_driver.errors import InputError
from lab_driver.formats._new_file import new_file
from lab_driver.formats._text import PathLike

NEXUS_VERSION = 1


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
