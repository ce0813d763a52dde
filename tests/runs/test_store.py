import json
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.runs import RunStore, read_documents
from lab_driver.runs._log import encode_line, read_log

DOCUMENTS = [("event", {"seq_num": n, "data": {"x": [n, n + 0.5], "s": "é\n"}}) for n in range(4)]
WHOLE = b"".join(encode_line(n, *pair) for n, pair in enumerate(DOCUMENTS, 1))


@pytest.fixture
def run(tmp_path):
    with RunStore(tmp_path / "run") as store:
        for pair in DOCUMENTS:
            store(*pair)
    return store.folder


def test_a_document_is_readable_as_soon_as_it_is_stored(tmp_path):
    with RunStore(tmp_path) as store:
        store("event", {"counts": np.array([[2**60, 1]]), "flag": np.True_})
        assert list(read_documents(tmp_path)) == [("event", {"counts": [[2**60, 1]], "flag": True})]
    assert "bluesky" in json.loads((tmp_path / "run.json").read_text())["versions"]


def test_a_run_is_never_overwritten(run):
    before = (run / "documents-001.jsonl").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        RunStore(run)
    with RunStore(run, resume=True) as store:
        store("stop", {})
    assert (run / "documents-001.jsonl").read_bytes() == before
    assert list(read_documents(run)) == [*DOCUMENTS, ("stop", {})]


def test_two_stores_cannot_write_one_run(run):
    with RunStore(run, resume=True), pytest.raises(RunError, match="another process"):
        RunStore(run, resume=True)
    RunStore(run, resume=True).close()


@pytest.mark.filterwarnings("ignore:.*torn")
@given(st.integers(0, len(WHOLE)))
def test_a_file_cut_anywhere_gives_every_whole_line(tmp_path, length):
    (tmp_path / "log").write_bytes(WHOLE[:length])
    assert list(read_log(tmp_path / "log")) == DOCUMENTS[: WHOLE[: length + 1].count(b"\n")]


@pytest.mark.filterwarnings("ignore:.*torn")
@given(st.integers(0, WHOLE.rindex(b"\n", 0, -1) - 1), st.integers(1, 255))
def test_a_changed_byte_before_the_last_line_is_named(tmp_path, place, change):
    damaged = bytearray(WHOLE)
    damaged[place] ^= change
    (tmp_path / "log").write_bytes(damaged)
    line = WHOLE[:place].count(b"\n") + 1
    with pytest.raises(InputError, match=f"log, line {line}: damaged"):
        list(read_log(tmp_path / "log"))


def test_a_torn_last_line_is_reported(run):
    (run / "documents-001.jsonl").write_bytes(WHOLE[:-30] + b"\0" * 100)
    with pytest.warns(LabDriverWarning, match="line 4: the last line is torn"):
        assert list(read_documents(run)) == DOCUMENTS[:3]


def test_a_missing_line_or_file_is_named(run):
    lines = WHOLE.splitlines(keepends=True)
    (run / "documents-001.jsonl").write_bytes(b"".join(lines[:1] + lines[2:]))
    with pytest.raises(InputError, match=r"line 2: .*missing"):
        list(read_documents(run))
    (run / "documents-001.jsonl").rename(run / "documents-002.jsonl")
    with pytest.raises(InputError, match=r"documents-001\.jsonl: is missing"):
        list(read_documents(run))


def test_windows_line_ends_are_no_damage(run):
    (run / "documents-001.jsonl").write_bytes(WHOLE.replace(b"\n", b"\r\n"))
    assert list(read_documents(run)) == DOCUMENTS


def test_nothing_is_written_after_a_full_disk(tmp_path, monkeypatch):
    def full(handle):
        raise OSError(28, "No space left on device")

    with RunStore(tmp_path) as store:
        store(*DOCUMENTS[0])
        with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
            patch.setattr(os, "fsync", full)
            store(*DOCUMENTS[1])
        with pytest.raises(RunError, match="No space left"):
            store(*DOCUMENTS[2])
    assert list(read_documents(tmp_path)) == DOCUMENTS[:2]


def test_a_later_format_is_refused(run):
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(InputError, match="update lab_driver"):
        list(read_documents(run))
