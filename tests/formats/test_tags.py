import numpy as np
import pytest
import tag_files
from tag_files import TAGS

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import read_tags

MAKERS = [tag_files.ptu, tag_files.qutag, tag_files.swabian, tag_files.s15]


def read(path, content):
    path.write_bytes(content)
    return np.concatenate([np.column_stack(chunk) for chunk in read_tags(path)])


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
        (tag_files.ptu(Measurement_Mode=3, TTResultFormat_TTTRRecType=0x01010304), "T3"),
        (tag_files.ptu(TTResult_NumberOfRecords=2), "contradicts the file"),
        (tag_files.ptu()[:100], "Header_End"),
        (tag_files.swabian() + tag_files.swabian(TAGS[-1:], kind=2), "record 41.*overflow"),
        (b"channel,time_ps\n1,1.5e17\n", "a float loses ticks"),
        (b"", "empty"),
    ],
    ids=range(7),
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
