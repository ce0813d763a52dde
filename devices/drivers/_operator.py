"""Asking a person to do something on the bench."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from threading import Event

from lab_driver._parallel import in_background
from lab_driver.devices.drivers._interfaces import Cancelled
from lab_driver.errors import InstrumentError


def _wait_for_enter() -> None:
    if not sys.stdin or not sys.stdin.readline():
        raise InstrumentError("the manual router needs an operator, but standard input is closed")


class Operator:
    """Shows instructions, and waits until they are confirmed: by ``confirm``, or else by Enter."""

    def __init__(self, confirm: Callable[[str], object] | None = None) -> None:
        self._confirm = confirm
        self._answer: Future[object] | None = None

    def ask(self, instructions: str, timeout_s: float, cancel: Event | None = None) -> None:
        """Return once the instructions are carried out."""
        answer, deadline = self._listen(instructions), time.monotonic() + timeout_s
        while not wait([answer], timeout=0.05).done:
            if cancel is not None and cancel.is_set():
                raise Cancelled("the question to the operator was withdrawn")
            if time.monotonic() > deadline:
                raise InstrumentError(f"no answer from the operator within {timeout_s:g} s")
        answer.result()

    def _listen(self, instructions: str) -> Future[object]:
        if self._confirm is None:
            print(f"\n{instructions}\nPress Enter when done.", file=sys.stderr, flush=True)
            # A read of the keyboard cannot be withdrawn, so one left over answers this question.
            if self._answer is not None and not self._answer.done():
                return self._answer
        listen = partial(self._confirm, instructions) if self._confirm else _wait_for_enter
        self._answer = in_background(listen, "operator")
        return self._answer
