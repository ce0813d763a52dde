import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import load_chip, read_chip_layout, read_readings, save_chip, write_readings

SAMPLES = Path(__file__).parents[1] / "samples"
CHIP = SAMPLES / "chip-1.json"


def test_the_samples_open_and_agree_with_each_other(tmp_path):
    chip, readings = load_chip(CHIP), read_readings(SAMPLES / "readings.csv")
    assert chip.layout == read_chip_layout(SAMPLES / "layout-1.toml")
    for drives, port, shares in zip(readings.drives, readings.inputs, readings.shares, strict=True):
        drive = {a.column: value for a, value in zip(readings.actuators, drives, strict=True)}
        assert chip.predict(drive, port) == pytest.approx(shares, abs=0.01)
    assert json.loads(save_chip(chip, tmp_path / "chip.json").read_text()) == json.loads(
        CHIP.read_text()
    )
    again = read_readings(write_readings(readings, tmp_path / "readings.csv"))
    assert again.actuators == readings.actuators
    np.testing.assert_array_equal(again.drives, readings.drives)
    with pytest.raises(InputError, match="already exists"):
        save_chip(chip, tmp_path / "chip.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["kind", "modes", "name", "unit", "scheme", "parts"]), inner
        )
    ),
    max_leaves=6,
)


@settings(max_examples=25)
@given(st.sampled_from(sorted(json.loads(CHIP.read_text()))), JSON)
def test_a_damaged_chip_is_refused_or_usable(tmp_path, key, value):
    (tmp_path / "chip.json").write_text(json.dumps(json.loads(CHIP.read_text()) | {key: value}))
    with contextlib.suppress(InputError):
        assert np.isfinite(load_chip(tmp_path).matrix({})).all()


def test_readings_as_a_spreadsheet_saves_them(tmp_path):
    rows = ["Output 2;H1 (mW);Input;time_s;Output 1;h2 [V]", "0,5;12,5;2;1;1,5;-3,0"]
    (tmp_path / "r.csv").write_text("\r\n".join(rows), encoding="utf-16")
    with pytest.warns(LabDriverWarning, match="time_s is not used"):
        found = read_readings(tmp_path / "r.csv")
    assert [each.column for each in found.actuators] == ["h1_mw", "h2_v"]
    assert (found.inputs[0], *found.drives[0], *found.outputs[0]) == (1, 12.5, -3, 1.5, 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input,h_mw,output_1,output_2\n1,1,1,1\n3,1,1,1", "line 3: input is 3, not one of 1 to 2"),
        ("input,h_mw,output_1,output_2\n1,-1,1,1", "line 2.*negative"),
        ("input,h_mw,output_1,output_3\n1,1,1,1", "without gaps"),
        ("input,h_mw,h_v,output_1,output_2\n1,1,1,1,1", "second column"),
        ("input,output_1,output_2\n1,1,1", "no column ends in _mw"),
        ("input,h_mw,output_1,output_2\n1,1,-31.5,-20.1", "not dB"),
    ],
)
def test_bad_readings_are_named(text, message, tmp_path):
    (tmp_path / "readings.csv").write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        read_readings(tmp_path)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ('{kind = "splitter", modes = [0, 1]}', "'splitter1' is not within"),
        ('{kind = "splitter", mode = [1, 2]}', "part 1 has 'mode'"),
        ("{modes = [1, 2]}", "part 1 needs a kind"),
        ("{kind = splitter}", "not valid TOML"),
    ],
)
def test_a_bad_layout_is_named(parts, message, tmp_path):
    (tmp_path / "layout.toml").write_text(f"modes = 2\nparts = [{parts}]\n")
    with pytest.raises(InputError, match=rf"layout\.toml: .*{message}"):
        read_chip_layout(tmp_path / "layout.toml")
