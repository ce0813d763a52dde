"""Every numeric flag and bench key meets absurd values with a refusal or a sound run."""

import copy
import inspect
import math
import socket
import typing
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w
import typer
from benches import programmable_bench
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel
from wires import AXES, wired, work

from lab_driver.bench import BenchConfig, load_bench, simulated_bench
from lab_driver.cli._app import app
from lab_driver.devices.drivers._registry import _ROLES, BUILT_IN
from lab_driver.errors import InputError, LabDriverError

ABSURD = (math.nan, math.inf, 0, -1, 1e300, 10**10, 1e-300)
SHORT = {"calibrate": False, "repetitions": 1, "points": 7, "search_range_fs": 700}
pytestmark = pytest.mark.filterwarnings("ignore")


def leaves(annotation):
    arguments = typing.get_args(annotation)
    return [leaf for each in arguments for leaf in leaves(each)] if arguments else [annotation]


def numeric_keys(model, place=()):
    """Yield the place of each key that holds numbers, and whether it holds a pair of them."""
    for name, field in model.model_fields.items():
        kinds = leaves(field.annotation)
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if inner:
            yield from numeric_keys(inner[0], (*place, name))
        elif int in kinds or float in kinds:
            yield (*place, name), str(field.annotation)


def shaped(value, annotation):
    if "dict[" in annotation:
        return {"1": value}
    return [1, value] if "tuple[" in annotation else value


def small_bench(programmable=False):
    simulation = {"zero_spread_fs": 50}
    content = programmable_bench(2, "clements") if programmable else simulated_bench(2)
    content |= {"measurement": dict(SHORT), "analysis": {"bootstrap": 0}, "simulation": simulation}
    return content | {"scattershot": {"sweeps": 1, "search_range_fs": 700}}


def with_key(content, place, value):
    content = table = copy.deepcopy(content)
    for step in place[:-1]:
        table = table.setdefault(step, {})
        if isinstance(table, list):
            table = table[0]
        elif step in ("rotators", "phases"):
            table = next(iter(table.values()), None) or table.setdefault(
                "a", {"driver": "simulated"}
            )
    table[place[-1]] = value
    return content


BENCH_KEYS = dict(numeric_keys(BenchConfig))
SPECS = BUILT_IN | {f"pymeasure {kind}": spec for kind, spec in _ROLES.items()}
DRIVER_KEYS = [(n, *key) for n, spec in SPECS.items() for key in numeric_keys(spec.settings)]


@given(st.data())
def test_a_bench_key_takes_any_number_or_refuses_it_by_name(data):
    place = data.draw(st.sampled_from(list(BENCH_KEYS)))
    value = data.draw(st.sampled_from(ABSURD) | st.floats() | st.integers())
    content = small_bench(place[0] == "programming")
    with suppress(InputError):
        load_bench(with_key(content, place, shaped(value, BENCH_KEYS[place])))
        assert math.isfinite(value)


@pytest.mark.parametrize("name", SPECS)
def test_no_driver_takes_a_number_that_is_not_finite_or_is_huge(name):
    for _, (key,), annotation in (each for each in DRIVER_KEYS if each[0] == name):
        if key in ("options", "setup", "parked", "open_value", "shut_value"):
            continue  # these are the instrument's own to judge
        for value in (math.nan, math.inf, 1e300):
            with pytest.raises(ValueError, match=key) as caught:
                SPECS[name].settings.model_validate({key: shaped(value, annotation)})
            assert any(error["loc"][:1] == (key,) for error in caught.value.errors()), (key, value)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["kdc101", "smc100", "tdc1", "q8iv", "pm100"])
def test_a_driver_works_with_an_absurd_key_or_says_why_not(case):
    tried = 0
    for _, (key,), annotation in (each for each in DRIVER_KEYS if each[0] == case):
        for value in ABSURD:
            keys = {key: shaped(value, annotation)}
            with suppress(LabDriverError), wired(case, **keys) as (driver, emulator):
                tried += 1
                if case in AXES:
                    assert math.isfinite(driver.move_to(3.0))
                else:
                    work(case, driver, emulator, 0)
    assert tried


@pytest.fixture
def no_report(monkeypatch):
    """Drawing it would take most of the time."""
    monkeypatch.setattr("lab_driver.report.write_report", lambda *given, **keys: None)
    monkeypatch.setattr("lab_driver.report.write_chip_report", lambda _, path, *a, **k: path)


def is_sound(done):
    """A run may find no light or no dip, and then says so."""
    return done.code in (1, 2) or (done.code == 0 and "nan" not in done.out.lower().split())


@pytest.mark.slow
@pytest.mark.timeout(300)
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("place", BENCH_KEYS, ids=".".join)
def test_a_job_survives_an_absurd_bench_key(cli, tmp_path, place):
    heralded = place[0] == "scattershot" or place[-1].startswith(("pulse", "herald", "pair_prob"))
    programs = place[0] == "programming" or place[-1].endswith(("_error", "_error_rad", "_deg"))
    command = ["characterize", "bench.toml", *["--protocol", "scattershot"] * heralded]
    if programs and place[0] != "measurement":
        command = ["program", "bench.toml", "haar:2:0"]
    for value in ABSURD:
        content = small_bench(command[0] == "program")
        content = with_key(content, place, shaped(value, BENCH_KEYS[place]))
        (tmp_path / "bench.toml").write_text(tomli_w.dumps(content))
        assert is_sound(done := cli(*command)), (value, done)


SAMPLES = Path(__file__).parent / "samples"
JOBS = {
    "characterize": ["bench.toml"],
    "program": ["chip.toml", "haar:2:0", "--dry-run"],
    "three-photon": ["three.toml", "haar:3:0", "--points", "3"],
    "hom": ["bench.toml"],
    "demo": ["--modes", "2"],
    "init": ["new.toml"],
    "decompose": ["haar:2:0"],
    "predict": ["haar:2:0", "--inputs", "1,2"],
    "analyze": [SAMPLES / "run-1"],
    "count": [SAMPLES / "tags-1.bin", "--workers", "1"],
    "spectrum": [SAMPLES / "line.csv"],
    "rates": ["bench.toml", "--duration", "0.4"],
    "move": ["bench.toml", "stage1"],
    "dip": ["dip.csv"],
    "learn": ["chip.toml", "--readings", "40"],
    "view": ["."],
    "emulate": ["ell14", "--transport", "tcp"],
    "study": ["counts", "--trials", "1", "--modes", "2", "--value", "1e4", "--workers", "1"],
    "export": [SAMPLES / "run-1", "tables"],
}
# Numbers that are typed with a unit, or in a list.
IN_TEXT = {
    "move": ["{}", "{}mm", "--by {}"],
    "count": ["--window={}ns", "--tick={}ps"],
    "rates": ["--inputs=1,{}"],
    "hom": ["--inputs=1,{}", "--outputs=1,{}"],
    "predict": ["--inputs=1,{}"],
    "three-photon": ["--inputs=1,2,{}"],
    "emulate": ["--fault=drop:{}"],
}


def numeric_flags():
    """Yield every command's flags that take numbers, each with a place for the number."""
    for name, command in typer.main.get_command(app).commands.items():
        declared = inspect.signature(command.callback, eval_str=True).parameters
        for parameter in command.params:
            if {int, float} & {*leaves(declared[parameter.name].annotation)}:
                yield name, f"{parameter.opts[0]}={{}}"
        yield from ((name, pattern) for pattern in IN_TEXT.get(name, ()))


FLAGS = list(numeric_flags())


def test_no_numeric_flag_is_left_out():
    assert {("study", "--value={}"), ("view", "--port={}"), ("hom", "--width-fs={}")} <= {*FLAGS}
    assert [(command, flag) for command, flag in FLAGS if command not in JOBS] == []


@pytest.fixture
def servers_end_at_once(monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    signals = SimpleNamespace(signal=lambda *given: None, SIGTERM=0, default_int_handler=None)
    monkeypatch.setattr("lab_driver.cli._emulate.signal", signals)
    monkeypatch.setattr("lab_driver.cli._emulate.time", SimpleNamespace(sleep=interrupt))
    monkeypatch.setattr(
        "lab_driver.viewer.serve", lambda *given, port, **keys: socket.htons(port or 0)
    )


@pytest.fixture
def files(tmp_path):
    benches = {"bench": small_bench(), "chip": small_bench(True)}
    for name, content in (benches | {"three": small_bench() | {"modes": 3}}).items():
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(content))
    dip = (f"{x},{1000 - 900 * math.exp(-((x / 200) ** 2)):.0f}\n" for x in range(-900, 901, 60))
    (tmp_path / "dip.csv").write_text("delay_fs,coincidences\n" + "".join(dip))


@pytest.mark.slow
@pytest.mark.usefixtures("files", "no_report", "servers_end_at_once")
@pytest.mark.parametrize("command", JOBS)
def test_each_command_works_without_an_absurd_flag(cli, command):
    assert (done := cli(command, *JOBS[command])).code == 0, done.err


@pytest.mark.slow
@pytest.mark.timeout(300)
@pytest.mark.usefixtures("files", "no_report", "servers_end_at_once")
@pytest.mark.parametrize(("command", "flag"), FLAGS)
def test_a_command_survives_an_absurd_flag(cli, command, flag):
    for value in ABSURD:
        done = cli(command, *JOBS[command], *flag.format(value).split())
        assert is_sound(done), (value, done)
        assert "No such option" not in done.err
        assert "Missing" not in done.err


def test_thousands_of_photons_are_refused(cli):
    done = cli("predict", "haar:2:0", "--inputs", ",".join(["1"] * 20_000))
    assert (done.code, "too many" in done.err) == (2, True)
