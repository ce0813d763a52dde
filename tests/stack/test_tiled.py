import numpy as np
import pytest
import tomli_w
from benches import quick_bench

from lab_driver import plans
from lab_driver.bench import Bench, characterize
from lab_driver.errors import RunError
from lab_driver.runs import Recording, load_measurements

pytestmark = pytest.mark.stack


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    from tiled.server import SimpleTiledServer

    server = SimpleTiledServer(tmp_path_factory.mktemp("tiled"))
    yield server
    server.close()


@pytest.fixture
def address(server, monkeypatch):
    address, _, key = server.uri.partition("?api_key=")
    monkeypatch.setenv("TILED_API_KEY", key)
    return address


@pytest.mark.parametrize("protocol", ["two-photon", "scattershot"])
def test_a_resumed_run_comes_back_from_tiled_with_the_same_result(cli, tmp_path, address, protocol):
    def fail(name, document):
        if name == "event" and document["seq_num"] == 20:
            raise RunError("stopped half way")

    (tmp_path / "b.toml").write_text(tomli_w.dumps(quick_bench()))
    with pytest.raises(RunError):
        characterize("b.toml", "run", protocol=protocol, callbacks=[fail])
    live = cli("characterize", "b.toml", "--out", "run", "--resume", "--tiled", address, "--json")
    again = cli("analyze", live.json["tiled"], "--json").json
    assert again["unitary"] == live.json["unitary"] and again["sigma"] == live.json["sigma"]


def test_the_stock_writer_on_a_users_own_engine(RE, server):
    from bluesky_tiled_plugins import TiledWriter

    recording = Recording()
    with Bench(quick_bench()) as bench:
        plan = plans.count_singles(bench.counter, bench.router, repetitions=2)
        (uid,) = RE(plan, [TiledWriter.from_uri(server.uri), recording]).run_start_uids
    read = load_measurements(server.uri.replace("?", f"{uid}?").replace("v1", "v1/metadata/"))
    for ours, theirs in zip(recording.measurements().singles, read.singles, strict=True):
        assert np.array_equal(ours.counts, theirs.counts)


def test_a_missing_run_is_named_without_giving_the_key_away(cli, address):
    outcome = cli("analyze", f"{address}/metadata/no-such-run")
    assert outcome.code == 2 and "no-such-run" in outcome.err
    outcome = cli("analyze", f"{address}/metadata/any?api_key=wrong123")
    assert outcome.code != 0 and "wrong123" not in outcome.err
