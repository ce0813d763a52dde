import numpy as np
import pytest
import tag_files
from tag_files import TAGS

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions, read_tags

MAKERS = [tag_files.ptu, tag_files.qutag, tag_files.swabian, tag_files.s15]


def read(path, content, **options):
    path.write_bytes(content)
    chunks = read_tags(path, options=ReadOptions(**options))
    return np.concatenate([np.column_stack(chunk) for chunk in chunks])


@pytest.mark.parametrize("pack", MAKERS)
def test_a_format_is_known_by_its_content_and_survives_truncation(pack, tmp_path):
    tick_ps = 5 if pack is tag_files.s15 else 0
    whole = read(tmp_path / "tags", pack())
    assert abs(whole - TAGS).max(axis=0).tolist() <= [tick_ps, 0]
    with pytest.warns(LabDriverWarning, match="truncated"):
        np.testing.assert_array_equal(read(tmp_path / "tags", pack()[:-3]), whole[:-1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tag_files.ptu(Measurement_Mode=3), "contradicts itself"),
        (tag_files.ptu(TTResultFormat_BitsPerRecord=16), "contradicts itself"),
        (tag_files.hydraharp(3, sync_hz=0), "without a sync rate"),
        (tag_files.hydraharp(0), "holds histograms"),
        (tag_files.picoharp(2)[:600], "cut short"),
        (tag_files.ptu(TTResult_NumberOfRecords=2), "contradicts the file"),
        (tag_files.ptu()[:100], "Header_End"),
        (tag_files.swabian() + tag_files.swabian(TAGS[-1:], kind=2), "record 41.*overflow"),
        (b"channel,time_ps\n1,1.5e17\n", "a float loses ticks"),
        (b"", "empty"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "tags", content)


def test_the_command_counts_times_beyond_a_float_s_reach(cli, tmp_path):
    offsets = [(0, 1), (1000, 2), (1001, 5), (9000, 1), (9400, 2), (9900, 5)]
    (tmp_path / "a").write_bytes(tag_files.qutag([(2**60 + t, c) for t, c in offsets]))
    found = cli("count", "a", "--window", "1ns", "--json").json
    assert found["singles"] == {"1": 2, "2": 2, "5": 2}
    assert found["pairs"] == {"1,2": 2, "1,5": 1, "2,5": 2}
    assert found["patterns"] == {"1,2": 1, "5": 1, "1,2,5": 1}
    assert cli("count", "a", "a", "--workers", 1, "--json").json["pairs"]["1,2"] == 4
    assert cli("count", "a", "--delay", "5=-1ps", "--json").json["patterns"] == {"1,2,5": 2}
    assert cli("count", "a", "--window", "1").code == 2


@pytest.mark.parametrize(
    ("content", "tick_ps"),
    [
        (tag_files.ptu(TTResultFormat_BitsPerRecord=0), 1),
        (tag_files.ptu(MeasDesc_GlobalResolution=25e-12), 25),
        (tag_files.hydraharp(2), 1),
        (tag_files.hydraharp(2, b"1.0", inputs=8), 0.5),
        (tag_files.picoharp(2), 4),
    ],
    ids=range(5),
)
def test_t2_files(tmp_path, content, tick_ps):
    assert read(tmp_path / "tags", content).tolist() == [[int(t * tick_ps), c] for t, c in TAGS]


@pytest.mark.parametrize(
    "content",
    [
        tag_files.ptu_t3(),
        tag_files.ptu_t3(0x00010307),
        tag_files.ptu_t3(0x00010304, "first"),
        tag_files.ptu_t3(0x00010303, "picoharp"),
        tag_files.hydraharp(3),
        tag_files.hydraharp(3, b"1.0"),
        tag_files.picoharp(3),
    ],
    ids=range(7),
)
def test_t3_files(tmp_path, content):
    wanted = [[n * 10**12 // tag_files.SYNC_HZ + 16 * step, c] for n, step, c in tag_files.PULSES]
    assert read(tmp_path / "tags", content).tolist() == wanted


@pytest.mark.parametrize(
    ("above", "tick_ps"),
    [
        ("time tag (81 ps),channel", 81),
        ("Timestamp [78.125ps],Channel", 78.125),
        ("time_4ps,ch", 4),
        ("time (1/256 ns),detector", 1000 / 256),
        ("time in microseconds,channel", 10**6),
        ("# time base 81 ps\n# timestamp,channel", 81),
        ("# Timebase: 8.1e-11 s", 81),
        ("# window 2 ns, tick (ps): 25", 25),
        ("# 156.25 ps ticks", 156.25),
        ("# times are in ns", 1000),
        ("# resolution 81 ps\ntime_ps,channel", 1),
    ],
)
def test_a_stated_tick_is_used(tmp_path, recwarn, above, tick_ps):
    content = "\n".join([above, *(f"{t},{c}" for t, c in TAGS), ""]).encode()
    assert read(tmp_path / "tags", content).tolist() == [[round(t * tick_ps), c] for t, c in TAGS]
    assert not recwarn


@pytest.mark.parametrize(
    ("content", "option", "tick_ps"),
    [
        (b"channel,time_ns\n1,1000\n2,1400\n", ("--time-unit", "ps"), 1),
        (b"channel,time_ps\n1,1000\n2,1400\n", ("--tick", "0.5ps"), 0.5),
        (tag_files.ptu([(1000, 1), (1400, 2)]), ("--tick", "2ps"), 2),
    ],
    ids=range(3),
)
def test_an_option_beats_the_header_with_a_warning(cli, tmp_path, content, option, tick_ps):
    (tmp_path / "a").write_bytes(content)
    outcome = cli("count", "a", *option, "--json")
    assert (outcome.json["last_ps"], outcome.json["pairs"]) == (1400 * tick_ps, {"1,2": 1})
    assert "as you asked" in outcome.err


@pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")
@pytest.mark.parametrize("row", ["{t} {c}", "{c};{t}", "{k},{c},{t}", "{k}\t{t}\t{c}"])
def test_columns_without_names_are_told_by_their_values(tmp_path, row):
    content = "".join(row.format(k=k, t=t, c=c) + "\n" for k, (t, c) in enumerate(TAGS))
    assert read(tmp_path / "tags", content.encode()).tolist() == list(map(list, TAGS))


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("", "{delay};{pulse}", "--channel-column"),
        ("", "{c},{pulse},{delay}", "--time-column"),
        ("channel,nsync,time_ps\n", "{c},{pulse},{delay}", "sync pulses"),
    ],
)
def test_pulses_and_delays_are_not_taken_for_times(tmp_path, header, row, message):
    rows = (row.format(c=c, pulse=t // 10**7, delay=t * 7919 % 10**6) + "\n" for t, c in TAGS)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "tags", (header + "".join(rows)).encode())


def test_decimal_times_are_not_taken_for_hex(tmp_path):
    wanted = [[12 * 10**14 + t, 1] for t, _ in TAGS]
    content = "".join(f"{t}\n" for t, _ in wanted).encode()
    assert read(tmp_path / "tags", content, time_unit="ps").tolist() == wanted


def test_the_command_shows_the_reading_the_duration_and_the_rates(cli, tmp_path):
    (tmp_path / "a").write_text("channel,t (ms)\n1,0\n2,100\n1,500\n")
    outcome = cli("count", "a")
    assert "read t (ms) as times in steps of 1e+09 ps, channel as channels" in outcome.err
    assert ("0.5 s from" in outcome.out, ["1", "2", "4"]) == (True, outcome.out.split()[4:7])
    assert cli("count", "a", "--json").json["rates_hz"] == {"1": 4, "2": 2}


def test_two_taggers(cli, tmp_path):
    for name, shift, channel in ("a", 0, 1), ("b", 40, 2), ("c", 40, 1):
        (tmp_path / name).write_bytes(tag_files.qutag([(t + shift, channel) for t, _ in TAGS]))
    assert "--merge" in cli("count", "a", "b", "--workers", 1).err
    assert cli("count", "a", "b", "--merge", "--json").json["pairs"] == {"1,2": 40}
    refused = cli("count", "a", "c", "--merge")
    assert (refused.code, "--channel-offset" in refused.err) == (2, True)
    found = cli("count", "a", "c", "--merge", "--channel-offset", 100, "--json").json
    assert found["pairs"] == {"1,101": 40}
