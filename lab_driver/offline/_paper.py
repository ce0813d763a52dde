"""A stored result, written out for a paper."""

from pathlib import Path
from typing import Any

from lab_driver.characterization import Measurements, Result
from lab_driver.formats._internal import PathLike, new_files, refuse_existing, write_new_text
from lab_driver.runs import Recording

PAPER_SUFFIXES = (".pdf", ".svg", ".png", ".tex", ".md", ".txt")


def write_piece(
    result: Result, counts: Measurements | None, recording: Recording | None, target: PathLike
) -> Path:
    """Write the figure, the LaTeX tables or the methods paragraph, as the name's ending asks."""
    from lab_driver.report import _internal as report

    suffix = Path(target).suffix.lower()
    if suffix[1:] in report.PICTURE_FORMATS:
        return report.save_figure(report.draw_overview(result, counts), target)
    if suffix == ".tex":
        return write_new_text(target, report.matrix_latex(result))
    return write_new_text(target, report.methods_text(result, counts, _facts(recording)))


def write_paper(
    result: Result, counts: Measurements | None, recording: Recording | None, folder: PathLike
) -> Path:
    """Write every figure in every format, the tables and the methods: all of them, or none."""
    from lab_driver.report import _internal as report

    refuse_existing(Path(folder) / "methods.md")
    with new_files(folder) as scratch:
        for name, figure in report.paper_figures(result, counts).items():
            for ending in report.PICTURE_FORMATS:
                report.save_figure(figure, scratch / f"{name}.{ending}")
        write_new_text(scratch / "matrix.csv", report.matrix_csv(result))
        for name in ("matrix.tex", "methods.md"):
            write_piece(result, counts, recording, scratch / name)
    return Path(folder)


def _facts(recording: Recording | None) -> dict[str, Any]:
    if recording is None:
        return {}
    return {
        "protocol": recording.about["protocol"],
        "counting_s": sum(point.duration_s for point in recording.points),
        "simulated": next(iter(recording.starts.values())).get("simulated"),
    }
