"""The commands ``dip``, ``spectrum`` and ``export``."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from lab_driver.cli._common import JsonOption, SalvageOption, emit
from lab_driver.cli._reading import COUNT_TABLES, CURVES, reads
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A table, as text or xlsx.")]
PlotOption = Annotated[
    Path | None, typer.Option(help="Also draw it, in this PDF, SVG or PNG file.")
]
_BY_NAME = "by name, or counted from 1."
_MOST_NAMED_LINES = 20


@contextmanager
def _warnings_noted() -> Iterator[list[str]]:
    """Yield a list of the warnings, which are also shown as they come."""
    noted, show = list[str](), warnings.showwarning

    def note(message: Warning | str, *place: Any) -> None:
        noted.append(str(message))
        show(message, *place)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield noted


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, LabDriverWarning, stacklevel=2)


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
    """Fit one measured Hong-Ou-Mandel scan: a file, or a run of hom."""
    from lab_driver import offline
    from lab_driver.characterization import fit_dip
    from lab_driver.formats import read_dip, read_spectrum
    from lab_driver.formats._internal import to_json
    from lab_driver.optics import Envelope

    if len(spectra or ()) > 2:
        raise InputError("--spectrum is given once for like photons, or else twice")
    with _warnings_noted() as noted:
        run = offline.load_dip(file) if (file / "run.json").is_file() else None
        if run is None:
            scan = read_dip(file, position=position, counts=counts, options=reading)
        elif position or counts:
            raise InputError(f"{file}: is a run, and --position and --counts are for files")
        else:
            scan = run.scan
            _warn(*run.warnings)
        if dropped := scan.dropped_lines:
            named = ", ".join(map(str, dropped[:_MOST_NAMED_LINES]))
            more = ", ..." * (len(dropped) > _MOST_NAMED_LINES)
            _warn(f"{file}: dropped {len(dropped)} junk rows, at lines {named}{more}")
        if unit and scan.unit and unit != scan.unit:
            _warn(f"{file}: the positions are labelled {scan.unit}, and taken as {unit}")
        if (unit := unit or scan.unit) is None:
            _warn(f"{file}: the positions have no unit; name it with --unit")
        whole_file = replace(reading, from_line=None)
        lines = [read_spectrum(path, options=whole_file) for path in spectra or ()]
        kind: Any = "anticorrelated" if anticorrelated else "independent"
        envelope = Envelope.from_spectra(lines[0], lines[-1], kind) if lines else None
        envelope = envelope or (run.envelope if run else None)
        try:
            fit = fit_dip(scan.position, scan.counts, envelope)
            _warn(*fit.warnings)
            names = ("visibility", "centre", "fwhm", "baseline", *["slope"] * bool(fit.slope))
            figures = {name: getattr(fit, name) for name in names}
            if reflectivity is not None:
                figures["gamma"] = fit.gamma(reflectivity)
            if gamma is not None:
                figures["reflectivity"] = fit.reflectivity(gamma)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    payload = {"points": len(scan.counts), "unit": unit or "unknown", **figures}
    payload |= {"reduced_chi2": fit.reduced_chi2, "dropped_lines": scan.dropped_lines}
    payload |= {"expected_fwhm_fs": envelope.fwhm_fs} if envelope else {}
    if run:
        payload |= {"outputs": [port + 1 for port in run.outputs], "run": str(file.absolute())}
        payload |= {"angles_deg": run.angles_deg} if run.angles_deg else {}
    if plot:
        from lab_driver.report._internal import draw_dip, save_figure

        payload["plot"] = str(save_figure(draw_dip(scan.position, scan.counts, fit, unit), plot))
    emit(as_json, to_json(payload | {"warnings": noted}), _listing(payload))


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

    with _warnings_noted() as noted:
        found = read_spectrum(file, column=column, options=reading)
        if offset := offset_of(found):
            _warn(f"{file}: the line stands on a flat offset of {offset:.4g}, which was taken off")
    axis, values = found.wavelength_nm, found.intensity
    light = mended(found)[0].intensity - offset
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

        payload["plot"] = str(save_figure(draw_spectra([mended(found)[0]]), plot))
    emit(as_json, to_json(payload | {"warnings": noted}), _listing(payload))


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
    salvage: SalvageOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write counts or a result in another format. Nothing is overwritten."""
    from lab_driver import offline

    if (target is None) == (out is None):
        raise InputError("name one place to write to: export PATH TARGET")
    written = offline.export(
        source, target or out or "", reading=reading, paper=paper, salvage=salvage
    )
    emit(as_json, {"path": str(written)}, f"wrote {written}")
