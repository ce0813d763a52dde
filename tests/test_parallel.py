import multiprocessing
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab_driver._parallel import open_executor, ordered_map
from lab_driver.errors import InputError, RunError


@pytest.mark.parametrize("workers", [1, 2])
def test_results_keep_the_order_of_the_tasks(workers):
    with open_executor(workers=workers) as executor:
        assert list(ordered_map(executor, abs, range(-9, 0), ahead=3)) == list(range(9, 0, -1))


def test_workers_are_spawned_as_on_windows():
    with open_executor(workers=2) as pool:
        assert pool.submit(multiprocessing.get_start_method).result() == "spawn"


def test_the_callers_executor_stays_open():
    with ThreadPoolExecutor(1) as mine:
        with open_executor(mine) as executor:
            assert executor is mine
        assert mine.submit(abs, -1).result() == 1


def test_a_dead_worker_is_reported():
    with pytest.raises(RunError, match="worker process died"), open_executor(workers=2) as pool:
        list(ordered_map(pool, os._exit, [1]))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"lab_driver\[dask\]"), open_executor(scheduler="unused"):
        pass


@pytest.mark.stack
def test_an_unreachable_scheduler_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(RunError, match=address), open_executor(scheduler=address, timeout_s=1):
            pass
