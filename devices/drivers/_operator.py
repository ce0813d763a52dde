"""Asking a person to do something on the bench."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from threading import Event

from lab_driver._parallel import in_background
from lab_driver.devices.drivers._interfaces import Cancelled
from lab_driver.devices.drivers._keyboard import Answered, asking, has_ended
from lab_driver.errors import InstrumentError


class Operator:
    """Shows instructions, and waits until they are confirmed: by ``confirm``, or else by Enter."""

    def __init__(self, confirm: Callable[[str], object] | None = None) -> None:
        self._confirm = confirm

    def ask(self, instructions: str, timeout_s: float, cancel: Event | None = None) -> None:
        """Return once the instructions are carried out."""
        deadline = time.monotonic() + timeout_s
        with self._listen(instructions) as answered:
            while not answered():
                if cancel is not None and cancel.is_set():
                    raise Cancelled("the question to the operator was withdrawn")
                if time.monotonic() > deadline:
                    raise InstrumentError(f"no answer from the operator within {timeout_s:g} s")

    def _listen(self, instructions: str) -> AbstractContextManager[Answered]:
        if self._confirm is None:
            return asking(instructions)
        answer = in_background(partial(self._confirm, instructions), "operator")
        return nullcontext(partial(has_ended, answer))
