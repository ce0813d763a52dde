"""Calls into a vendor's library: a deadline, which it lacks, and a second start after a loss."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event
from typing import Any, TypeVar

from lab_driver._parallel import in_background
from lab_driver.devices.drivers._instrument import pause
from lab_driver.devices.drivers._interfaces import DataLost
from lab_driver.errors import InstrumentError, LabDriverError

T = TypeVar("T")

_BETWEEN_TRIES_S = 0.2


class CallFailed(InstrumentError):
    """The library has returned an error, so it is not busy with that call any more."""


def call_within(timeout_s: float, name: str, work: Callable[[], T]) -> T:
    """Return ``work()``, or raise `InstrumentError`. A call that hangs is left to its thread."""
    try:
        return in_background(work, name).result(timeout_s)
    except LabDriverError:
        raise
    except TimeoutError:
        raise InstrumentError(f"{name}: no reply within {timeout_s:g} s") from None
    except Exception as error:
        raise CallFailed(f"{name}: {str(error) or type(error).__name__}") from error


@contextmanager
def reconnecting(
    name: str, settings: Any, reopen: Callable[[], None], cancel: Event | None
) -> Iterator[None]:
    """If a call in the block fails, open the instrument again and raise `DataLost`.

    It has ``settings.reconnect_s`` to come back. A library that hangs is not called again.
    """
    try:
        yield
    except CallFailed as failure:
        given_s = settings.reconnect_s
        deadline = time.monotonic() + (10 * settings.timeout_s if given_s is None else given_s)
        while time.monotonic() < deadline:
            with suppress(CallFailed):
                reopen()
                raise DataLost(f"{failure}, and it was opened again") from failure
            pause(_BETWEEN_TRIES_S, cancel, name)
        raise
