"""Where parallel work runs: a thread, local cores, the caller's executor, or a Dask cluster."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from lab_driver.errors import InputError, RunError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_CONNECT_TIMEOUT_S = 10.0


class _InThisProcess(Executor):
    def submit(self, fn: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def in_background(work: Callable[[], Outcome], name: str) -> Future[Outcome]:
    """Begin ``work()`` on a thread that, unlike an executor's, cannot hold up the exit."""
    future: Future[Outcome] = Future()

    def fulfil() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=fulfil, name=name, daemon=True).start()
    return future


def local_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    # Windows cannot wait on more processes than this.
    return min(os.cpu_count() or 1, 61)


def _prepare_worker() -> None:
    import signal

    import threadpoolctl

    # Ctrl-C reaches the whole process group; the parent alone deals with it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    threadpoolctl.threadpool_limits(1)


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        yield pool
    except BrokenProcessPool as error:
        raise RunError(
            "a worker process died. It may have run out of memory; or, in a script, the call "
            "must stand under `if __name__ == '__main__':`. With one worker, none is started"
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _dask_cluster(address: str, timeout_s: float) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'lab_driver[dask]'") from error
    try:
        client = Client(address, timeout=timeout_s, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address!r} is not an address like tcp://host:8786: {error}") from error
    except OSError as error:
        raise RunError(f"no Dask scheduler answered at {address} in {timeout_s:g} s") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=timeout_s)
        except TimeoutError as error:
            raise RunError(f"the Dask scheduler at {address} has no workers") from error
        yield client.get_executor(pure=False)


@contextmanager
def open_executor(
    executor: Executor | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    timeout_s: float = _CONNECT_TIMEOUT_S,
) -> Iterator[Executor]:
    """Yield an executor, and close it afterwards unless it is the caller's own.

    Parameters
    ----------
    executor : Executor, optional
        Used as it is.
    scheduler : str, optional
        The address of a Dask scheduler, which has ``timeout_s`` to answer.
    workers : int, optional
        Otherwise, how many local processes to spawn: one a core by default, and none for 1.
    """
    if executor is not None and scheduler is not None:
        raise InputError("give an executor or a scheduler, not both")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if executor is not None:
        yield executor
    elif scheduler is not None:
        with _dask_cluster(scheduler, timeout_s) as cluster:
            yield cluster
    elif (count := workers or local_cores()) == 1:
        yield _InThisProcess()
    else:
        with _local_pool(count) as pool:
            yield pool


def ordered_map(
    executor: Executor, work: Callable[[Task], Outcome], tasks: Iterable[Task], ahead: int = 256
) -> Iterator[Outcome]:
    """Yield ``work(task)`` in the order of the tasks, with at most ``ahead`` of them pending."""
    if isinstance(executor, _InThisProcess):
        yield from map(work, tasks)
        return
    pending: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(work, task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
