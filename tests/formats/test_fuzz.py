"""A damaged file is read, or refused with its name. Nothing else may happen."""

import io
from pathlib import Path

import numpy as np
import pytest
import tag_files
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from lab_driver import formats
from lab_driver.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")

SAMPLES = Path(__file__).parents[1] / "samples"
TABLE = "\n".join(f"{779 + k / 4};{k * (9 - k)}" for k in range(10)).encode()
PIECES = [
    b"",
    b"\0",
    b"\xff\xff\xff\x7f",
    b"-",
    b",",
    b";",
    b'"',
    b"\n",
    b"e999",
    b"nan",
    b"[",
    b"}",
    b"(",
    b"#",
    b"word ",
    b"0",
]


def tags(path):
    return list(formats.read_tags(path))


def packed(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def workbook(stream):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["nm", "counts"], *([779 + k, k] for k in range(5))]:
        book.active.append(row)
    book.save(stream)


CASES = {
    "ptu": (tags, tag_files.ptu()),
    "ptu t3": (tags, tag_files.ptu_t3()),
    "ht2": (tags, tag_files.hydraharp(2)),
    "ht3": (tags, tag_files.hydraharp(3)),
    "pt3": (tags, tag_files.picoharp(3)),
    "ticks": (tags, b"# time base 81 ps\n5891;1\n5892;2\n8961;1\n"),
    "blocks": (
        formats.read_spectrum,
        b"Dark frame\nnm;D;P\n"
        + TABLE.replace(b";", b";7;")
        + b"\n\nScan 2\n"
        + TABLE
        + b"\nSum;9",
    ),
    "bare dip": (formats.read_dip, b"\n".join(b"%d %d.5 %d" % (k, k, k * k % 7) for k in range(9))),
    "numpy": (formats.read_matrix, b"array([[0.6+0.j , 0. +0.8j],\n [0. +0.8j, 6e-1+0.j ]])"),
    "matlab": (formats.read_matrix, b"1e-1 *\n Column 1\n6 + 0i\n0 + 8i\n Column 2\n0 + 8i\n6\n"),
    "two parts": (formats.read_matrix, b"0.6 0 0 0.8\n0 0.8 0.6 0\n"),
    "qutag": (tags, tag_files.qutag()),
    "swabian": (tags, tag_files.swabian()),
    "s15": (tags, tag_files.s15()),
    "text tags": (tags, b"channel,time_ns\n1,10.5\n2,11\n1,300.25\n"),
    "spectrum": (formats.read_spectrum, b"wavelength (nm);counts\n" + TABLE),
    "xlsx": (formats.read_spectrum, packed(workbook)),
    "dip": (formats.read_dip, b"position_mm;coincidences\n" + TABLE),
    "matrix": (formats.read_matrix, b"0.6+0i, 0.8i\n0.8i, 0.6\n"),
    "npy": (formats.read_matrix, packed(lambda stream: np.save(stream, 1j * np.eye(2)))),
    "mat": (formats.read_matrix, packed(lambda stream: savemat(stream, {"U": 1j * np.eye(2)}))),
    "result": (formats.load_result, (SAMPLES / "run-1/result.json").read_bytes()),
    "calibration": (formats.load_calibration, (SAMPLES / "calibration-1.json").read_bytes()),
}
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**6), st.integers(0, 4), st.sampled_from(PIECES) | st.binary(max_size=4)
    ),
    min_size=1,
    max_size=4,
)


def damaged(content, edits):
    for place, length, piece in edits:
        place %= len(content) + 1
        content = content[:place] + piece + content[place + (length or len(piece)) :]
    return content


@pytest.mark.parametrize("examples", [60, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_a_damaged_file(case, examples, tmp_path):
    (read, content), path = CASES[case], tmp_path / "damaged"
    path.write_bytes(content)
    assert read(path) is not None

    @settings(max_examples=examples)
    @given(EDITS)
    def attempt(edits):
        path.write_bytes(damaged(content, edits))
        try:
            read(path)
        except InputError as error:
            assert "damaged" in str(error)

    attempt()
