"""Compiled loops are kept, mended if damaged, and run where nothing can be kept."""

import os
import subprocess
import sys

import numpy as np
import pytest

from lab_driver import _native
from lab_driver._compiled import compiled
from lab_driver._native import Integers, kernel


def add(values: Integers, size: int) -> int:
    total = 0
    for place in range(size):
        total += values[place]
    return total


def test_a_kernel_is_kept_and_a_damaged_one_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert kernel(add)(np.arange(5), 5) == 10
    (file,) = tmp_path.rglob("*.o")
    with monkeypatch.context() as patch:
        patch.delattr(_native, "_compile")
        assert kernel(add)(np.arange(6), 6) == 15
    file.write_bytes(file.read_bytes()[:-9])
    assert kernel(add)(np.arange(4), 4) == 6


def test_loops_run_where_no_cache_can_be_kept(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert kernel(add)(np.arange(5), 5) == 10
    homeless = eval("lambda x: x + 1")  # Numba finds no place for the cache of this one either.
    assert compiled()(homeless)(1) == 2


@pytest.mark.parametrize("values", [np.zeros(4), np.arange(8)[::2]])
def test_a_kernel_refuses_memory_that_it_would_misread(values):
    with pytest.raises(TypeError, match="contiguous int64"):
        kernel(add)(values, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "from lab_driver.timetags import count_patterns; count_patterns([1, 2], [1, 2], 5)",
        "from lab_driver.multiphoton import permanent; permanent([[1.0] * 16] * 16)",
    ],
)
def test_only_the_first_use_says_that_it_compiles(call, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for expected in (1, 0):
        ended = subprocess.run(
            [sys.executable, "-c", call], env=environment, capture_output=True, check=True
        )
        assert ended.stderr.count(b"compiling") == expected
