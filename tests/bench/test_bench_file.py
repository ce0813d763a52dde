import contextlib
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_driver.bench import load_bench, write_bench_file
from lab_driver.bench._assembly.file import bench_text
from lab_driver.bench._jobs.run_folder import optics_of
from lab_driver.errors import InputError


@pytest.fixture
def path(tmp_path):
    return write_bench_file(tmp_path / "bench.toml")


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")
    return text[: text.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("modes = 4", "mode = 4", "mode: unknown key; did you mean 'modes'"),
        ("dwell_s =", "dwel_s =", "measurement.dwel_s: unknown key; did you mean 'dwell_s'"),
        ("[analysis]", "[analisys]", "analisys: unknown key; did you mean 'analysis'"),
        ("passes = 2", "pases = 2", r"stages\[1\].pases: unknown key .* did you mean 'passes'"),
        ("window_ps =", "Window_ps =", "counter.Window_ps: .* did you mean 'window_ps'"),
        ('driver = "simulated"', 'driver = "kdc11"', r"stages\[1\].driver: .* mean 'kdc101'"),
        ("modes = 4", "modes = 1", "modes: must be greater than or equal to 2"),
        ("modes = 4", "modes = 100000", "modes: must be less than or equal to 64"),
        ("modes = 4", "modes = true", "modes: must be a number"),
        ("dwell_s = 1.0", "dwell_s = nan", "measurement.dwell_s: must be"),
        ("dwell_s = 1.0", "dwell_s = -1", "measurement.dwell_s: must be greater"),
        ("gamma = 0.95", "gamma = 95", "simulation.gamma: must be less"),
        ('method = "joint"', 'method = "best"', "analysis.method: must be 'joint'"),
    ],
)
def test_a_mistake_is_named_with_its_line(path, old, new, message):
    line = edit(path, f"\n{old}", f"\n{new}") + 1
    with pytest.raises(InputError, match=f"bench.toml, line {line}: {message}"):
        load_bench(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dwell_s = 1.0", "dwell_s = 1,5", "line .*decimal point"),
        ('"joint"', "“joint”", "straight quotes"),
        ('"joint"', "joint", "needs quotes"),
        ('"haar"', r'"C:\Users\u.txt"', "Windows path"),
        ("version = 1", "version = 2", "update lab_driver"),
        ("# channels = [1, 2, 3, 4]", "channels = [1, 2, 2, 4]", "must list 4 channels"),
        ("[0.0, 25.0]", "[25.0, 0.0]", "lowest position, then the highest"),
    ],
)
def test_other_mistakes_get_advice(path, old, new, message):
    edit(path, old, new)
    with pytest.raises(InputError, match=message):
        load_bench(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_a_file_saved_by_notepad_means_the_same(path, encoding):
    edit(path, "my interferometer", "Küvette 5 µm")
    clean = load_bench(path).model_dump()
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_bench(path).model_dump() == clean


def test_init_overwrites_nothing(path):
    with pytest.raises(InputError, match="already exists"):
        write_bench_file(path)


def test_a_bench_given_as_a_mapping_is_written_out_whole(path):
    config = load_bench(tomllib.loads(path.read_text("utf-8")) | {"name": 'a "b"\n'})
    assert load_bench(tomllib.loads(bench_text(config))).model_dump() == config.model_dump()


def test_only_what_changes_the_light_counts_as_optics(path):
    before = optics_of(load_bench(path))
    edit(path, "my interferometer", "renamed")
    edit(path, '"joint"', '"stepwise"')
    edit(path, "gamma = 0.95", "")
    assert optics_of(load_bench(path)) == before
    edit(path, "passes = 2", "passes = 4")
    assert optics_of(load_bench(path)) == before | {"stages[1].passes": 4}


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=4,
)


@given(st.data())
def test_any_value_anywhere_is_taken_or_refused_plainly(path, data):
    content = table = tomllib.loads(path.read_text("utf-8"))
    key = data.draw(st.sampled_from(sorted(content)))
    if isinstance(content[key], dict) and content[key] and data.draw(st.booleans()):
        table, key = content[key], data.draw(st.sampled_from(sorted(content[key])))
    table[key] = data.draw(VALUES)
    with contextlib.suppress(InputError):
        assert 2 <= load_bench(content).modes <= 64
