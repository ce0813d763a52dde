"""A column is known by its name, its unit and its values; a table ends where its numbers do."""

import itertools

import numpy as np
import pytest

from lab_driver.bench import load_bench
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions, read_dip, read_spectrum, read_tags

RNG = np.random.default_rng(0)
STEP = np.arange(30)
WHERE = (12.4 + 0.005 * STEP).round(4)
COUNTS = RNG.poisson(2000 * (1 - 0.9 * np.exp(-(((STEP - 14) / 4) ** 2))))
SINGLES, ELAPSED, EPOCH = RNG.poisson(50_000, 30), (1.3 * STEP).round(1), 1.7e9 + STEP
NM = 770 + 0.5 * STEP + 0.0001
LINE, DARK = RNG.poisson(20 + 900 * np.exp(-(((STEP - 14) / 4) ** 2))), RNG.poisson(20, 30)


def rows(*columns, separator=","):
    lines = itertools.zip_longest(*columns, fillvalue="")
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


@pytest.fixture
def saved(tmp_path):
    def save(*parts):
        (tmp_path / "file.csv").write_text("".join(parts), encoding="utf-8")
        return tmp_path / "file.csv"

    return save


@pytest.mark.parametrize(
    "columns",
    [
        {"t (s)": ELAPSED, "position (mm)": WHERE, "coincidences": COUNTS},
        {"seq_num": STEP + 1, "time": EPOCH, "det": COUNTS, "motor": WHERE, "motor_setpoint": STEP},
        {"x": WHERE, "monitor 2": SINGLES, "other": DARK, "coincidences per second": COUNTS},
        {"counts": COUNTS, "mirror (um)": WHERE},
        {"time (s)": ELAPSED, "time (ps)": WHERE, "singles": SINGLES, "counts": COUNTS},
        {"elapsed": ELAPSED, "knob": WHERE, "clicks": COUNTS, "gate": 0 * STEP + 1},
        {"step": STEP, "stage": WHERE, "pairs": COUNTS, "pairs_err": DARK, "x": 0 * STEP},
    ],
)
def test_a_dip_s_columns_in_any_order(saved, columns, recwarn):
    for names in list(itertools.permutations(columns))[:: len(columns) ** 2 // 3]:
        scan = read_dip(saved(",".join(names) + "\n", rows(*map(columns.get, names))))
        assert (scan.position.tolist(), scan.counts.tolist()) == (WHERE.tolist(), COUNTS.tolist())
    assert not recwarn


@pytest.mark.parametrize(
    "text",
    [
        rows(COUNTS, WHERE),
        rows(STEP, WHERE, EPOCH, COUNTS),
        "#S 1 ascan\n#L Two Theta  Epoch  singles  coinc\n"
        + rows(WHERE, EPOCH, SINGLES, COUNTS, separator=" "),
        "stage position counts\n" + rows(WHERE, COUNTS, separator=" "),
        "x,cc\n" + rows(WHERE, COUNTS) + "0,0\n0,0\n2e+252,0\n",
    ],
    ids=range(5),
)
def test_a_dip_s_columns_without_good_names(saved, text):
    scan = read_dip(saved(text))
    assert (scan.position.tolist(), scan.counts.tolist()) == (WHERE.tolist(), COUNTS.tolist())


@pytest.mark.parametrize(
    ("text", "option", "settled"),
    [
        (rows(ELAPSED, WHERE, COUNTS), "--position", {"position": 2}),
        (rows(WHERE, SINGLES, COUNTS), "--counts", {"counts": 3}),
        ("stage 1,stage 2,cc\n" + rows(STEP**2, WHERE, COUNTS), "--position", {"position": 2}),
        (
            "x,cc,x,cc\n" + rows(np.arange(90), np.arange(90) % 7, WHERE, COUNTS),
            "--position",
            {"position": 3},
        ),
    ],
    ids=range(4),
)
def test_two_readings_ask_for_the_option(saved, text, option, settled):
    with pytest.raises(InputError, match=f"cannot tell.* or .*{option}"):
        read_dip(saved(text))
    scan = read_dip(saved(text), **settled)
    assert (scan.position.tolist(), scan.counts.tolist()) == (WHERE.tolist(), COUNTS.tolist())


@pytest.mark.parametrize(
    ("header", "message"), [("t,z_mm\n", "cannot tell"), ("t,z_mm,cc\n", "line 2: cc is missing")]
)
def test_a_clock_never_stands_in_for_missing_counts(saved, header, message):
    with pytest.raises(InputError, match=message):
        read_dip(saved(header, rows(ELAPSED, WHERE)))


def test_a_clock_is_the_axis_only_with_a_warning(saved):
    with pytest.warns(LabDriverWarning, match="clock"):
        read_dip(saved("time (s),coincidences\n", rows(ELAPSED, COUNTS)))


@pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
@pytest.mark.parametrize(
    "text",
    [
        "W,D,R,S,P\n" + rows(NM, DARK, SINGLES, LINE + DARK, LINE),
        "nm,dark,sample\n" + rows(NM, DARK, LINE),
        rows(STEP, NM, LINE),
        rows(LINE, NM),
        "THz,nm,counts\n" + rows(299792.458 / NM, NM, LINE),
        "Serial 1305\0\0\0\0\nnm,counts\n" + rows(NM, LINE),
        "nm,a,nm,b\n" + rows(NM, LINE, 600 + np.arange(99), np.arange(99) % 7),
        rows(NM, LINE) + "Peak,777\nFWHM (nm),3.2\n",
        rows(NM, LINE) + "End\nCalibration\n" + rows(np.arange(500) / 7),
        rows(NM, LINE) + "\npixel,gain,offset\n" + rows(*[np.arange(500)] * 3),
        rows(NM, LINE) + "\n" + rows(NM, DARK),
        "##TITLE=PROCESSED\n" + rows(NM, LINE) + "##TITLE=DARK SPECTRUM\n" + rows(NM, DARK),
        "Dark spectrum\n" + rows(NM, DARK) + "Sample\n" + rows(NM, LINE),
        "##XUNITS= NANOMETERS\n##XFACTOR= 0.5\n" + rows(2 * NM, LINE),
        rows(NM[:9], LINE[:9]) + "# grating moved\n\n" + rows(NM[9:], LINE[9:]),
    ],
    ids=range(15),
)
def test_the_light_is_found_among_other_columns_and_blocks(saved, text):
    found = read_spectrum(saved(text))
    np.testing.assert_allclose(found.wavelength_nm, NM)
    np.testing.assert_allclose(found.intensity, LINE, rtol=0.03 if "THz" in text else 0)


def test_a_curve_beside_another_has_its_own_axis(saved):
    found = read_spectrum(saved("nm,a,nm,b\n", rows(NM - 99, DARK, NM[:25], LINE[:25])), column="b")
    assert found.wavelength_nm.tolist() == NM[:25].tolist()


def test_a_further_scan_is_named_and_can_be_read(saved):
    path = saved("#S 1\n#L x  cc\n", rows(WHERE, DARK, separator=" "), "\n#S 2\n#L cc  t  x\n",
                 rows(COUNTS, ELAPSED, WHERE, separator=" "))  # fmt: skip
    with pytest.warns(LabDriverWarning, match="lines 3 to 32.*--from-line 33"):
        assert read_dip(path).counts.tolist() == DARK.tolist()
    assert read_dip(path, options=ReadOptions(from_line=33)).counts.tolist() == COUNTS.tolist()


def test_sweeps_of_one_dip_add_up(saved):
    assert len(read_dip(saved(rows(WHERE, COUNTS), "\n", rows(WHERE, COUNTS))).counts) == 60


@pytest.mark.parametrize("stray", ["stage error", "oops,17"])
def test_words_in_the_middle_of_a_table_do_not_cut_it_short(saved, stray):
    with pytest.raises(InputError, match=r"line 10: .* stands among"):
        read_dip(saved(rows(WHERE[:9], COUNTS[:9]), stray + "\n", rows(WHERE[9:], COUNTS[9:])))
    with pytest.raises(InputError, match=r"line 4: .* stands among"):
        list(read_tags(saved(f"channel,time_ps\n1,5\n2,7\n{stray}\n1,9\n")))


@pytest.mark.parametrize("footer", ["Total,2\n", "\nchannel,counts\n1,1\n2,1\n", "Rates\n17\n"])
def test_a_footer_with_numbers_is_left_out_aloud(saved, footer):
    with pytest.warns(LabDriverWarning, match="ends at line 3"):
        ((times, _),) = read_tags(saved("channel,time_ps\n1,5\n2,7\n", footer))
    assert times.tolist() == [5, 7]


def test_commands_say_what_they_read_and_what_is_wrong(cli, saved):
    path = saved("t,cc,z (mm)\n", rows(ELAPSED, COUNTS, WHERE))
    assert "read z (mm) as the position in mm, cc as the coincidences" in cli("dip", path).err
    refused = cli("dip", path, "--gamma", 0.5)
    assert (refused.code, "cannot agree" in refused.err) == (2, True)
    path = saved("wavelength (um),counts\n", rows(NM, LINE + 5000))
    outcome = cli("spectrum", path, "--spectrum-unit", "nm", "--json")
    assert outcome.json["fwhm_nm"] == pytest.approx(4 * np.log(2) ** 0.5, rel=0.1)
    for said in ("labelled um, and read in nm", "the axis in nm, counts as linear", "offset of 50"):
        assert said in outcome.err


@pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
def test_a_bench_file_in_a_japanese_code_page(tmp_path):
    (tmp_path / "bench.toml").write_bytes('name = "表示"\n'.encode("cp932"))
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_bench(tmp_path / "bench.toml")
