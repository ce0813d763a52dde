"""The two published figures, beside the authors' own tables."""

import sys

import _harness
import numpy as np

from lab_driver.formats import ReadOptions, read_spectrum
from lab_driver.study import run_study

TABLES = {
    "counts": {"stepwise": "InaccuracyNonGauss", "gaussian": "InaccuracyGaussian"},
    "gamma": {"stepwise": "InaccuracyWCalibration", "uncalibrated": "InaccuracyWOCalibration"},
}


def authors_errors(name):
    lines = (_harness.DATA / "authors_results" / f"{name}.csv").read_text().split()
    return np.abs([[complex(cell.replace("i", "j")) for cell in line.split(",")] for line in lines])


def cell(errors):
    return (
        f"{np.nanmean(errors):.2g} / {np.nanmedian(errors):.2g} / {np.mean(~(errors <= 0.1)):.1%}"
    )


def section(kind, spectrum):
    study = run_study(kind, trials=500, spectra=[spectrum])
    study._figure().savefig(_harness.PAGES / f"published-{kind}.png", dpi=90)
    columns = {}
    for method, errors in study.trace_distance.items():
        columns[method] = errors
        if method in TABLES[kind]:
            columns[f"{method}, authors'"] = authors_errors(TABLES[kind][method])
    rows = [
        [f"{value:.4g}", *(cell(errors[row]) for errors in columns.values())]
        for row, value in enumerate(study.values)
    ]
    picture = f"![Error against {kind}](published-{kind}.png)"
    return f"{picture}\n\n{_harness.table([kind, *columns], rows)}"


if __name__ == "__main__":
    if not _harness.DATA.is_dir():
        sys.exit("this needs the authors' filters and tables; name them in LAB_DRIVER_TEST_DATA")
    options = ReadOptions(levels="amplitude", spectrum_unit="rad/s")
    filter3 = read_spectrum(_harness.DATA / "spectra" / "dhand_filter3.csv", options=options)
    _harness.publish(
        __file__,
        "The published figures",
        "Both figures of Dhand, Khalid, Lu and Sanders (arXiv:1508.00283), at 500 Haar matrices "
        "of 4 ports a point, with their filter 3 for both photons and their trace distance. "
        "Each cell is mean / median / share of trials above 0.1. The authors' columns are computed "
        "from the tables in their repository, ishdhand/Simulation-of-characterization-procedure.",
        "The settings are those of their saved scripts, which may differ from the published runs. "
        "Their Gaussian fit used another filter and delay range, so it is not like for like. Our "
        "`stepwise` has both sign remedies and the nearest unitary, which their code leaves out. A "
        "trial whose Im U₂₂ is nearly 0 can come out conjugated, and this distance counts it as "
        "far off for every method.",
        "## Error against counts",
        section("counts", filter3),
        "## Error against mode matching",
        section("gamma", filter3),
    )
