import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import tomli_w
from benches import QUICK, quick_bench

from lab_driver import plans
from lab_driver.bench import Bench, analyze
from lab_driver.optics import frobenius_error

pytestmark = pytest.mark.stack


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def until(condition, what):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.3)


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def ask(tmp_path):
    """Start Redis and a queue manager on loopback; return a function that sends it a request."""
    from bluesky_queueserver.manager.comms import zmq_single_request

    (tmp_path / "bench.toml").write_text(tomli_w.dumps(quick_bench()))
    redis_port, control = free_port(), f"tcp://127.0.0.1:{free_port()}"
    environment = os.environ | {"LAB_DRIVER_BENCH": "bench.toml", "LAB_DRIVER_RUNS": "runs"}

    def request(method, **params):
        return zmq_single_request(method, params, zmq_server_address=control)[0] or {}

    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen(
                list(map(str, command)), cwd=tmp_path, env=environment, start_new_session=True
            )
            stack.callback(process.wait, 60)
            stack.callback(os.killpg, process.pid, 9)

        start("redis-server", "--bind", "127.0.0.1", "--port", redis_port, "--save", "")
        until(lambda: listening(redis_port), "Redis")
        start(
            Path(sys.executable).with_name("start-re-manager"),
            *("--startup-module", "lab_driver.bench.queueserver"),
            *("--redis-addr", f"127.0.0.1:{redis_port}", "--zmq-control-addr", control),
            *("--zmq-info-addr", f"tcp://127.0.0.1:{free_port()}"),
            *(
                "--existing-plans-devices",
                tmp_path,
                "--user-group-permissions",
                permissions(tmp_path),
            ),
        )
        until(lambda: request("status").get("manager_state") == "idle", "the manager")
        yield request


def permissions(folder):
    everything = "    allowed_plans: [null]\n    allowed_devices: [null]\n"
    path = folder / "permissions.yaml"
    path.write_text(f"user_groups:\n  root:\n{everything}  primary:\n{everything}")
    return path


def test_a_characterization_runs_through_the_queue(ask, tmp_path):
    def idle_with(key):
        status = ask("status")
        return status.get("manager_state") == "idle" and status[key]

    assert ask("environment_open")["success"]
    until(lambda: idle_with("worker_environment_exists"), "the worker")
    until(lambda: ask("plans_allowed", user_group="primary").get("plans_allowed"), "the plans")
    ours = {"characterize_bench", *plans.__all__}
    assert ours <= set(ask("plans_allowed", user_group="primary")["plans_allowed"])
    item = {"item_type": "plan", "name": "characterize_two_photon", "kwargs": QUICK}
    item["args"] = ["counter", "stage1", "router", "spectrometer"]
    who = {"user": "test", "user_group": "primary"}
    assert not ask("queue_item_add", item=item | {"kwargs": {"points": "x"}}, **who)["success"]
    added = ask("queue_item_add", item=item, **who)
    assert added["success"], added
    assert ask("queue_start")["success"]
    until(lambda: idle_with("items_in_history"), "the plan")
    result = ask("history_get")["items"][0]["result"]
    assert result["exit_status"] == "completed", result
    outcome = analyze(tmp_path / "runs" / result["run_uids"][0], bootstrap=0)
    assert frobenius_error(outcome.result.unitary, Bench(quick_bench()).table.unitary) < 0.03
