"""Fixtures for a lab's own tests. Nothing heavy is imported until a test asks for one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the options of the conformance suite."""
    group = parser.getgroup("lab_driver", "lab_driver's conformance suite")
    group.addoption("--lab-bench", metavar="BENCH", help="test the instruments of this bench file")
    group.addoption("--lab-instrument", action="append", help="test only this one; repeatable")
    group.addoption("--lab-move", action="store_true", help="let the tests home, move and switch")


@pytest.fixture
def lab_run_engine() -> Iterator[Any]:
    """A RunEngine that returns what its plan returns."""
    from lab_driver.bench._jobs.engine import temporary_engine

    with temporary_engine(context_managers=[]) as engine:
        yield engine
        if engine.state != "idle":
            engine.halt()


@pytest.fixture
def simulated_bench() -> Iterator[Callable[..., Any]]:
    """``simulated_bench(modes, protocol=..., **sections)`` opens a Bench, with ``.table``."""
    from lab_driver import bench

    with ExitStack() as stack:

        def open_bench(modes: int = 3, *, protocol: Any = "two-photon", **sections: Any) -> Any:
            content = bench.simulated_bench(modes, **sections)
            return stack.enter_context(bench.Bench(content, protocol=protocol))

        yield open_bench


@pytest.fixture
def emulated_bench() -> Iterator[Callable[..., Any]]:
    """``emulated_bench(modes or bench file, protocol=..., **sections)`` opens an EmulatedBench."""
    from lab_driver import bench

    with ExitStack() as stack:

        def serve(
            source: Any = 3, *, protocol: Any = "two-photon", transport: Any = None, **sections: Any
        ) -> Any:
            if isinstance(source, int):
                source = bench.wired_bench(source, protocol, **sections)
            elif sections:
                raise TypeError("sections go with a number of modes, not with a bench file")
            served = bench.EmulatedBench(source, protocol=protocol, transport=transport)
            return stack.enter_context(served)

        yield serve
