"""Numba's compiler, with a cache where one can be kept, and a word to whoever waits for it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any


@cache
def _say_once() -> None:
    logging.getLogger("lab_driver").warning(
        "compiling for this computer, which takes some seconds on first use only"
    )


def announce(function: Callable[..., Any]) -> None:
    """Say that compiling has begun, if the function is one of ours."""
    if (function.__module__ or "").startswith("lab_driver."):
        _say_once()


@cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            announce(started.data["dispatcher"].py_func)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit`` with these options. It runs uncached if no folder can be written."""
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    _listen()
    return decorate
