"""Figures, tables and methods, as the commands write them."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from results import made_result
from stored_runs import SAMPLE

from lab_driver.formats import load_result, save_result
from lab_driver.optics import fix_gauge, haar_unitary

BEGINNINGS = {"pdf": b"%PDF", "svg": b"<?xml", "png": b"\x89PNG"}


@pytest.mark.slow
def test_a_run_goes_into_a_paper_whole_and_once(cli):
    assert cli("export", SAMPLE, "paper", "--paper").code == 0
    for name in ("amplitudes", "phases", "visibilities", "worst-dips", "clearest-dips", "spectra"):
        for ending, beginning in BEGINNINGS.items():
            assert Path(f"paper/{name}.{ending}").read_bytes().startswith(beginning)
    assert b"/Type3" not in Path("paper/phases.pdf").read_bytes()
    assert "nothing is overwritten" in cli("export", SAMPLE, "paper", "--paper").err


def test_the_methods_hold_the_runs_own_numbers(cli):
    assert cli("export", SAMPLE, "methods.md").code == 0
    text, result = Path("methods.md").read_text("utf-8"), load_result(SAMPLE)
    coincidences = sum(fit.counts.sum() for fit in result.fits if not fit.reference)
    for words in (str(result.gamma), f"{coincidences:,.0f} coincidences", "simulated", "035204"):
        assert words in text
    paragraph, papers = text.split("\n\n")[:2]
    assert set(re.findall(r"(\d)[],]", " ".join(re.findall(r"\[.*?\]", paragraph)))) == set(
        re.findall(r"^\[(\d)\]", papers, re.MULTILINE)
    )


def test_tables_keep_ports_errors_and_doubts(cli):
    from lab_driver.report._internal import matrix_csv

    ports = {"inputs": (1, 2, 3, 4, 5, 7), "outputs": (0, 6)}
    result = made_result(
        haar_unitary(8, 0), **ports, undetermined_phases=((6, 7),), model_fits=False
    )
    rows = list(csv.DictReader(matrix_csv(result).splitlines()))
    assert [rows[-1][key] for key in ("output", "input", "phase_rad")] == ["7", "8", ""]
    assert [complex(float(r["real"]), float(r["imag"])) for r in rows] == list(result.matrix.flat)
    assert float(rows[0]["amplitude_sigma"]) == pytest.approx(1e-3, rel=0.5)
    save_result(result, "part.json")
    assert "does not fit" in cli("export", "part.json", "matrix.tex").err
    latex = Path("matrix.tex").read_text("utf-8")
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == 4
    printed = re.sub(r"(?m)^%.*", "", latex)
    assert "& $?$" in printed and "in 8" in printed and "does not fit" in printed
    assert latex.isascii()
    first = float(re.search(r"& \$(0\.\d+)\(\d\d\)\$", latex)[1])
    assert first == pytest.approx(abs(result.matrix[0, 0]), abs=1e-4)
    assert cli("export", "part.json", "figure.pdf").code == 0


def test_a_phase_that_is_zero_by_choice_has_no_error_without_replicates_either():
    from lab_driver.report._internal import matrix_csv

    result = made_result(fix_gauge(haar_unitary(3, 0)), matrix_replicates=None)
    for row in csv.DictReader(matrix_csv(result).splitlines()):
        assert (float(row["phase_rad_sigma"]) == 0) == ("1" in (row["input"], row["output"]))


@pytest.mark.parametrize("sigma", [1e-2, 1e-4, 1e-7])
def test_a_latex_table_is_no_wider_than_the_page(sigma):
    from lab_driver.report._internal import matrix_latex

    errors = np.full((12, 12), sigma * (1 + 1j))
    result = replace(made_result(haar_unitary(12, 0)), matrix_sigma=errors, matrix_replicates=None)
    # Computer Modern at 9 pt, as TeX measures it.
    width_pt = dict.fromkeys("0123456789", 4.62) | {".": 2.57, "(": 3.6, ")": 3.6, "-": 7.19}
    tables = re.findall(r"begin{tabular}(.*?)end{tabular}", matrix_latex(result), re.DOTALL)
    entries = 0
    for table in tables:
        rows = [re.findall(r"\$(.*?)\$", row) for row in table.splitlines() if "$" in row]
        columns = np.max([[sum(map(width_pt.get, cell)) for cell in row] for row in rows], axis=0)
        assert 56 + sum(columns + 8) <= 345
        entries += np.size(rows)
    assert entries == 2 * 144


def test_dip_and_spectrum_draw_what_they_read(cli):
    position = np.linspace(-1, 1, 31)
    table = np.column_stack([position, np.round(500 - 450 * np.exp(-((position / 0.2) ** 2)))])
    np.savetxt("dip.csv", table, delimiter=",", header="position_mm,coincidences", comments="")
    found = cli("dip", "dip.csv", "--plot", "dip.svg", "--json").json
    assert f"V = {found['visibility']['value']:.3f}"[:-1] in Path("dip.svg").read_text("utf-8")
    assert cli("spectrum", SAMPLE.parent / "line.csv", "--plot", "line.png").code == 0
    assert Path("line.png").read_bytes().startswith(BEGINNINGS["png"])
    for taken_or_wrong in ("dip.svg", "dip.doc"):
        assert cli("dip", "dip.csv", "--plot", taken_or_wrong).code == 2
