"""Waiting for Enter: at a terminal, in a notebook, or on a pipe."""

import builtins
import ctypes
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any

from lab_driver._parallel import in_background
from lab_driver.errors import InstrumentError

_POLL_S = 0.05
_QUESTION = "Press Enter when done."
# A read of a pipe cannot be withdrawn, so one that is left over answers the next question.
_left_over: dict[Any, Future[str]] = {}

Answered = Callable[[], bool]


def _absent() -> InstrumentError:
    return InstrumentError("this bench needs an operator, but standard input is closed")


def has_ended(future: Future[Any]) -> bool:
    """Wait a moment for a future. Return whether it has ended, or raise what it raised."""
    if is_done := bool(wait([future], timeout=_POLL_S).done):
        future.result()
    return is_done


@contextmanager
def asking(text: str) -> Iterator[Answered]:
    """Show a question, and yield a function that waits a moment and says if it was answered.

    At a terminal, what was typed before the question does not answer it. A script may answer
    through a pipe, and in advance.
    """
    # Jupyter and Spyder put their own function there, and leave no keyboard behind stdin.
    if not inspect.isbuiltin(builtins.input):
        with _in_notebook(f"{text}\n{_QUESTION}") as answered:
            yield answered
        return
    if not sys.stdin or sys.stdin.closed:
        raise _absent()
    answered = _at_terminal() if sys.stdin.isatty() else _on_pipe()
    print(f"\n{text}\n{_QUESTION}", file=sys.stderr, flush=True)
    yield answered


@contextmanager
def _in_notebook(text: str) -> Iterator[Answered]:
    threads: list[threading.Thread] = []

    def ask() -> None:
        threads.append(threading.current_thread())
        try:
            input(text)
        except (EOFError, NotImplementedError, OSError):
            raise _absent() from None
        except KeyboardInterrupt:
            pass

    answer = in_background(ask, "operator")
    try:
        yield lambda: has_ended(answer)
    finally:
        if threads and not answer.done():
            # Left waiting, it would take the answer to the next question.
            thread = ctypes.c_ulong(threads[0].ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))
            threads[0].join(1.0)


def _on_pipe() -> Answered:
    stream = sys.stdin
    if stream not in _left_over or _left_over[stream].done():
        _left_over.clear()
        _left_over[stream] = in_background(stream.readline, "operator")
    line = _left_over[stream]

    def answered() -> bool:
        try:
            is_done = has_ended(line)
        except (OSError, ValueError):
            raise _absent() from None
        if is_done and not line.result():
            raise _absent()
        return is_done

    return answered


if sys.platform == "win32":
    import msvcrt

    def _at_terminal() -> Answered:
        while msvcrt.kbhit():
            msvcrt.getwch()

        def answered() -> bool:
            while msvcrt.kbhit():
                if msvcrt.getwch() in "\r\n":
                    return True
            time.sleep(_POLL_S)
            return False

        return answered

else:
    import select
    import termios

    def _at_terminal() -> Answered:
        handle = sys.stdin.fileno()
        with suppress(termios.error):
            termios.tcflush(handle, termios.TCIFLUSH)

        def answered() -> bool:
            try:
                if not select.select([handle], [], [], _POLL_S)[0]:
                    return False
                typed = os.read(handle, 4096)
            except OSError:
                typed = b""
            if not typed:
                # A closed terminal also sends a signal, which should be what ends the job.
                time.sleep(10 * _POLL_S)
                raise _absent()
            return b"\n" in typed or b"\r" in typed

        return answered
