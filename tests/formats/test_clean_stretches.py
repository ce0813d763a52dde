"""The compiled reader changes no result and no message of the careful one."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver.errors import InputError
from lab_driver.formats import _layout, _rows, _text, read_spectrum, read_tags
from lab_driver.formats._table import Table

ODD_CELLS = (
    '|-|+5|-0|.5|5.|1e3|1E-2|1e|1e+|1.2.3|1,5|1.234|1 234|0x1f|nan|word|"7"|# no|%|µ|\t| 8 |1_0|'
    "00000000000000000000012|18446744073709551616|9007199254740993.0|4611686018427387904|1e400|"
    "0.1234567890123456789012|1e-320|-3|1\n|\n\n|\nEnd\n|;|7\x0b"
)


def outcome(read, path, scanned):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(_rows, "_SCANNED_FROM_BYTES", 0 if scanned else 10**9)
        patch.setattr(_layout, "_SAMPLE_LINES", 8)
        patch.setattr(_text, "_BLOCK_BYTES", 200)
        try:
            return read(path), [str(each.message) for each in caught]
        except InputError as error:
            return str(error)


def tags(path):
    return [tag for chunk in read_tags(path) for tag in np.column_stack(chunk).tolist()]


def columns(path):
    table = Table(path)
    numbers = [table.numbers(n, gaps=True, counts=n == 0).tobytes() for n in table.numeric_columns]
    return numbers, table.lines.tolist(), list(table.cells(table.width - 1))


def spectrum(path):
    return read_spectrum(path, column=1).intensity.tolist()


@pytest.mark.parametrize("examples", [150, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("read", [tags, columns, spectrum])
def test_both_readers_agree(tmp_path, read, examples):
    @settings(max_examples=examples)
    @given(
        st.sampled_from([",", ";", "\t", " ", ", ", "  "]),
        st.sampled_from(["{}", "{}.25", "{},5", "{}.125", "{}e-2"]),
        st.sampled_from(["time_ps", "time_ns", "time (2.5 ps)", "time"]),
        st.sampled_from([[], [""], ["ok"]]),
        st.sampled_from(["\n", "\r\n", "\r\r\n"]),
        st.lists(
            st.tuples(st.integers(8, 39), st.integers(0, 2), st.sampled_from(ODD_CELLS.split("|"))),
            max_size=2,
        ),
        st.integers(0, 4),
    )
    def compare(separator, form, name, note, end, edits, cut):
        rows = [[str(1 + k % 3), form.format(700 + 10 * k), *note] for k in range(40)]
        for row, column, cell in edits:
            rows[row][column : column + 1] = [cell]
        header = ["channel", "nm" if read is spectrum else name, *["note"] * len(note)]
        text = "".join(separator.join(row) + end for row in [header, *rows])
        (path := tmp_path / "table").write_bytes(text[: len(text) - cut].encode())
        assert outcome(read, path, True) == outcome(read, path, False)

    compare()


@pytest.mark.parametrize("form", ["%r", "%.18e", "%.6f", "%.15g", "%d"])
def test_floats_are_rounded_as_python_rounds_them(tmp_path, form):
    rng = np.random.default_rng(0)
    reach = 12 if form in ("%.6f", "%d") else 200
    values = rng.normal(size=(20_000, 2)) * 10.0 ** rng.integers(-reach, reach, (20_000, 2))
    cells = [[form % value for value in row] for row in values.tolist()]
    (tmp_path / "a").write_text("".join(f"{a},{b},000000\n" for a, b in cells))
    table = Table(tmp_path / "a")
    assert sum(len(part.lines) for part in table._parts if part.stretch) > 18_000
    for column in (0, 1):
        assert table.numbers(column).tolist() == [float(row[column]) for row in cells]
