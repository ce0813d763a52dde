"""Every table gives the same numbers, however it was saved."""

import re

import numpy as np
import openpyxl
import pytest

from lab_driver import formats
from lab_driver.errors import InputError
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts


def text(encoding="utf-8", end="\n", separator=",", change=lambda rows: rows):
    def save(rows, path):
        lines = (separator.join(row) + end for row in change(rows))
        path.write_bytes("".join(lines).encode(encoding))
        return path

    return save


def workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(c) if re.fullmatch(r"[-+.\de]+", c) else c for c in row])
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


def cells(change):
    return lambda rows: [[change(cell) for cell in row] for row in rows]


WAYS = {
    "byte-order mark": text("utf-8-sig", "\r\n"),
    "UTF-16": text("utf-16", "\r\n", "\t"),
    "UTF-16 without a mark": text("utf-16-be"),
    "code page and title": text("cp1252", change=lambda rows: [["Größe in µm"], [], *rows]),
    "carriage returns": text(end="\r"),
    "decimal commas": text(separator=";", change=cells(lambda cell: cell.replace(".", ","))),
    "spaces": text(separator="  "),
    "quoted": text(change=cells(lambda cell: f'"{cell}"')),
    "trailing separators": text(end=",,\n"),
    "empty rows": text(change=lambda rows: [*rows[:3], [], [""] * len(rows[0]), *rows[3:], []]),
    "xlsx": workbook,
}
WAYS_WITH_HEADERS = {
    "case and spaces": text(
        change=lambda rows: [[f" {c.upper().replace('_', ' ')} " for c in rows[0]], *rows[1:]]
    ),
    "reordered": text(change=lambda rows: [row[::-1] for row in rows]),
    "extra column": text(
        change=lambda rows: [[*r, "ok" if n else "note"] for n, r in enumerate(rows)]
    ),
}
EVERY_WAY = WAYS | WAYS_WITH_HEADERS


def rows_of(path):
    return [line.split(",") for line in path.read_text().splitlines()]


def numbers(measurements):
    parts = [each.counts for each in (*measurements.singles, *measurements.scans)]
    parts += [scan.delay_fs for scan in measurements.scans]
    parts += [each.intensity for each in measurements.spectra]
    parts += [numbers(measurements.calibration)] if measurements.calibration else []
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.fixture
def tables(tmp_path):
    counts = simulate_counts(haar_unitary(3, 0), seed=0, delays=9, repetitions=2)
    folder = formats.write_count_tables(counts, tmp_path / "clean")
    np.testing.assert_array_equal(numbers(formats.read_count_tables(folder)), numbers(counts))
    return folder


@pytest.mark.parametrize("way", EVERY_WAY)
def test_count_tables(tables, tmp_path, way):
    for file in tables.iterdir():
        EVERY_WAY[way](rows_of(file), tmp_path / file.name)
    found, clean = (numbers(formats.read_count_tables(each)) for each in (tmp_path, tables))
    np.testing.assert_allclose(found, clean, rtol=1e-14)


@pytest.mark.parametrize("way", EVERY_WAY)
def test_dips_spectra_and_tags(tmp_path, way):
    def saved(header, *columns):
        rows = [header, *(list(map(str, row)) for row in zip(*columns, strict=True))]
        return EVERY_WAY[way](rows, tmp_path / "file.csv")

    axis, values = [779.25, 779.5, 779.75, 780.0, 780.25, 780.5], [3, 2500, 1800, 950, 20, 0]
    dip = formats.read_dip(saved(["position_mm", "coincidences"], axis, values))
    assert (dip.position.tolist(), dip.counts.tolist(), dip.unit) == (axis, values, "mm")
    line = formats.read_spectrum(saved(["wavelength_nm", "intensity"], axis, values))
    assert (line.wavelength_nm.tolist(), line.intensity.tolist()) == (axis, values)
    times, channels = [10**14 + 7 * k for k in range(6)], [1, 2, 1, 3, 2, 1]
    (tags,) = formats.read_tags(saved(["channel", "time_ps"], channels, times))
    assert [part.tolist() for part in tags] == [times, channels]


@pytest.mark.parametrize("way", WAYS)
def test_matrices(tmp_path, way):
    unitary = haar_unitary(4, 0)
    rows = rows_of(formats.write_matrix(unitary, tmp_path / "clean.csv"))
    np.testing.assert_array_equal(formats.read_matrix(WAYS[way](rows, tmp_path / "u.csv")), unitary)


@pytest.mark.parametrize(
    "printed",
    [
        "[[0.6+0.j  0. +0.8j]\n [0. +0.8j 0.6+0.j ]]",
        "U = [\n0.6000 + 0.0000i   0.0000 + 0.8000i\n0.0000 + 0.8000i   0.6000 + 0.0000i\n];",
        "{{0.6, 0.8*I},\n {0.8*I, 0.6}}",
        '{"real": [[0.6, 0], [0, 0.6]], "imag": [[0, 0.8], [0.8, 0]]}',
    ],
)
def test_matrices_as_programs_print_them(tmp_path, printed):
    (tmp_path / "u.txt").write_text(printed)
    assert formats.read_matrix(tmp_path / "u.txt").tolist() == [[0.6, 0.8j], [0.8j, 0.6]]


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Daten von USB4000\n>>>>>Beginn der Spektraldaten<<<<<", "cp1252"),
        ("Données\n>>>>>Début des données spectrales<<<<<", "cp1252"),
        ("Wellenlänge [nm]\tIntensität", "cp1252"),
        ("波长 (nm)\t强度", "utf-8"),
    ],
)
def test_exports_in_other_languages(tmp_path, header, encoding):
    body = "\n".join(f"{779 + k},125\t{k * (4 - k)},5" for k in range(5))
    (tmp_path / "s.txt").write_bytes(f"{header}\n{body}\n".encode(encoding))
    found = formats.read_spectrum(tmp_path / "s.txt")
    assert (found.centre_nm, found.intensity.max()) == (781.125, 4.5)


@pytest.mark.parametrize(
    ("name", "line", "change", "message"),
    [
        ("singles.csv", 4, lambda row: [*row[:3], "-5"], "singles.csv, line 4.*negative"),
        ("singles.csv", 4, lambda row: [*row[:3], ""], "singles.csv, line 4"),
        ("singles.csv", 3, lambda row: ["1", "1", "1", "7"], "line 3.*repeats.*line 2"),
        ("singles.csv", 2, lambda row: ["0", *row[1:]], "line 2.*--first-port 0"),
        ("coincidences.csv", 1, lambda row: [*row[:4], "delay", "counts"], "--delay-unit"),
        ("coincidences.csv", 9, lambda row: [*row[:3], "7", *row[4:]], "line 9.*only 3 ports"),
        ("coincidences.csv", 9, lambda row: [*row[:5], "12x"], "line 9.*12x"),
        ("spectra.csv", 1, lambda row: [row[0], "a", "b"], "source_a and source_b"),
    ],
)
def test_faults_are_named_by_file_and_line(tables, name, line, change, message):
    rows = rows_of(tables / name)
    rows[line - 1] = change(rows[line - 1])
    text()(rows, tables / name)
    with pytest.raises(InputError, match=message):
        formats.read_count_tables(tables)


@pytest.mark.parametrize(
    ("content", "option", "peak"),
    [
        ("nm,level\n779,-60\n780,-30\n781,-60\n", ("--levels", "db"), 0.001),
        ("1.58,1\n1.59,4\n1.60,1\n", ("--spectrum-unit", "um"), 4),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(cli, tmp_path, content, option, peak):
    (tmp_path / "s.csv").write_text(content)
    refused = cli("spectrum", "s.csv")
    assert (refused.code, option[0] in refused.err) == (2, True)
    assert cli("spectrum", "s.csv", *option, "--json").json["peak"] == pytest.approx(peak)


def test_positions_that_are_not_numbers_are_not_replaced_by_another_column(tmp_path):
    rows = "".join(f"{k} mm,{9000 + k},{k * k}\n" for k in range(9))
    (tmp_path / "dip.csv").write_text(f"position,singles,coincidences\n{rows}")
    with pytest.raises(InputError, match="line 2: position is '0 mm'"):
        formats.read_dip(tmp_path / "dip.csv")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "u.npy", np.array([[{}]], dtype=object))
    with pytest.raises(InputError, match="pickle"):
        formats.read_matrix(tmp_path / "u.npy")


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(60_000_000)
    with pytest.raises(InputError, match="limit of 50 MB"):
        formats.read_spectrum(tmp_path / "huge.csv")


def test_another_archive_is_not_taken_for_a_damaged_workbook(tmp_path):
    np.savez(tmp_path / "spectrum.npz", counts=np.arange(20))
    with pytest.raises(InputError, match="is an archive"):
        formats.read_spectrum(tmp_path / "spectrum.npz")
