"""The commands ``dip``, ``spectrum`` and ``export``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from lab_driver.cli._common import JsonOption, emit, warn
from lab_driver.cli._reading import COUNT_TABLES, CURVES, reads
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions

FileArgument = Annotated[Path, typer.Argument(metavar="FILE")]
PlotOption = Annotated[
    Path | None, typer.Option(help="Also draw it, in this PDF, SVG or PNG file.")
]
_BY_NAME = "by name, or counted from 1."


@reads(CURVES)
def dip(
    file: FileArgument,
    reading: ReadOptions,
    spectra: Annotated[
        list[Path] | None,
        typer.Option("--spectrum", help="A photon's spectrum, for the dip's shape. Once or twice."),
    ] = None,
    anticorrelated: Annotated[
        bool, typer.Option("--anticorrelated", help="The pair comes from a continuous pump.")
    ] = False,
    reflectivity: Annotated[
        float | None, typer.Option(help="The splitter's reflectivity, to get γ.")
    ] = None,
    gamma: Annotated[
        float | None, typer.Option(help="The mode matching, to get the reflectivity.")
    ] = None,
    position: Annotated[
        str | None, typer.Option(help=f"Column of the positions, {_BY_NAME}")
    ] = None,
    counts: Annotated[
        str | None, typer.Option(help=f"Column of the coincidences, {_BY_NAME}")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="Unit of the positions.")] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit one measured Hong-Ou-Mandel scan."""
    from lab_driver.characterization import fit_dip
    from lab_driver.formats import read_dip, read_spectrum
    from lab_driver.formats._internal import to_json
    from lab_driver.optics import Envelope
    from lab_driver.optics._internal import mended

    if len(spectra or ()) > 2:
        raise InputError("--spectrum is given once for like photons, or else twice")
    scan = read_dip(file, position=position, counts=counts, options=reading)
    paths = spectra or []
    lines = [read_spectrum(path, options=replace(reading, from_line=None)) for path in paths]
    warn(
        remarks := [
            f"{path}: {fault}"
            for path, line in zip(paths, lines, strict=True)
            for fault in mended(line)[1]
        ]
    )
    kind: Any = "anticorrelated" if anticorrelated else "independent"
    envelope = Envelope.from_spectra(lines[0], lines[-1], kind) if lines else None
    try:
        fit = fit_dip(scan.position, scan.counts, envelope)
        warn(fit.warnings)
        names = ("visibility", "centre", "fwhm", "baseline", *["slope"] * bool(fit.slope))
        figures = {name: getattr(fit, name) for name in names}
        if reflectivity is not None:
            figures["gamma"] = fit.gamma(reflectivity)
        if gamma is not None:
            figures["reflectivity"] = fit.reflectivity(gamma)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    said, remarks = [*remarks, *fit.warnings], []
    if unit and scan.unit and unit != scan.unit:
        remarks.append(f"{file}: the positions are labelled {scan.unit}, and taken as {unit}")
    unit = unit or scan.unit
    if scan.dropped_lines:
        dropped = ", ".join(map(str, scan.dropped_lines[:20])) + ", ..." * bool(
            scan.dropped_lines[20:]
        )
        remarks.append(f"{file}: dropped {len(scan.dropped_lines)} junk rows, at lines {dropped}")
    if unit is None:
        remarks.append(f"{file}: the positions have no unit; name it with --unit")
    payload = {"points": len(scan.counts), "unit": unit or "unknown", **figures}
    payload |= {"reduced_chi2": fit.reduced_chi2, "dropped_lines": scan.dropped_lines}
    payload |= {"expected_fwhm_fs": envelope.fwhm_fs} if envelope else {}
    if plot:
        from lab_driver.report._internal import draw_dip, save_figure

        payload["plot"] = str(save_figure(draw_dip(scan.position, scan.counts, fit, unit), plot))
    warn(remarks)
    emit(as_json, to_json(payload | {"warnings": said + remarks}), _listing(payload))


def _listing(payload: dict[str, Any]) -> str:
    return "\n".join(
        f"{key}: {value:.7g}" if isinstance(value, float) else f"{key}: {value}"
        for key, value in payload.items()
        if not isinstance(value, tuple)
    )


@reads(CURVES)
def spectrum(
    file: FileArgument,
    reading: ReadOptions,
    column: Annotated[str | None, typer.Option(help=f"Column of the values, {_BY_NAME}")] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Read a spectrometer's export, and print its range, centre and width."""
    from lab_driver.formats import read_spectrum
    from lab_driver.formats._internal import to_json
    from lab_driver.optics._internal import mended, offset_of

    found = read_spectrum(file, column=column, options=reading)
    axis, values = found.wavelength_nm, found.intensity
    (sound, faults), offset = mended(found), offset_of(found)
    light, remarks = sound.intensity - offset, [f"{file}: {fault}" for fault in faults]
    if offset:
        remarks.append(
            f"{file}: the line stands on a flat offset of {offset:.4g}, which was taken off"
        )
    centroid = float(axis @ light / light.sum()) if light.sum() > 0 else 0.0
    payload = {
        "points": len(axis),
        "min_nm": axis[0],
        "max_nm": axis[-1],
        "centre_nm": found.centre_nm,
        "fwhm_nm": found.fwhm_nm,
        "centroid_nm": centroid if axis[0] <= centroid <= axis[-1] else None,
        "offset": offset,
        "peak": values.max(),
        "peak_nm": axis[values.argmax()],
    }
    if plot:
        from lab_driver.report._internal import draw_spectra, save_figure

        payload["plot"] = str(save_figure(draw_spectra([found]), plot))
    warn(remarks)
    emit(as_json, to_json(payload | {"warnings": remarks}), _listing(payload))


@reads(COUNT_TABLES)
def export(
    source: Annotated[
        str, typer.Argument(metavar="PATH", help="A run, count tables, or a result's JSON.")
    ],
    reading: ReadOptions,
    target: Annotated[
        Path | None,
        typer.Argument(
            metavar="TARGET",
            help="A folder for count tables; .nxs for NeXus; .npy, .mat, .csv or .tex for the "
            "matrix; .pdf, .svg or .png for a figure; .md for a methods paragraph.",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The same as TARGET.")] = None,
    paper: Annotated[
        bool,
        typer.Option("--paper", help="Fill the folder TARGET with figures, tables and methods."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write counts or a result in another format. Nothing is overwritten."""
    from lab_driver import offline

    if (target is None) == (out is None):
        raise InputError("name one place to write to: export PATH TARGET")
    written = offline.export(source, target or out or "", reading=reading, paper=paper)
    emit(as_json, {"path": str(written)}, f"wrote {written}")
