"""A deadline for calls into a vendor's library, which has none."""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

from lab_driver.errors import InstrumentError, LabDriverError

T = TypeVar("T")


def call_within(timeout_s: float, name: str, work: Callable[[], T]) -> T:
    """Return ``work()``, or raise `InstrumentError`. A call that hangs is left to its thread."""
    future: Future[T] = Future()

    def fulfil() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    Thread(target=fulfil, name=name, daemon=True).start()
    try:
        return future.result(timeout_s)
    except LabDriverError:
        raise
    except TimeoutError:
        raise InstrumentError(f"{name}: no reply within {timeout_s:g} s") from None
    except Exception as error:
        raise InstrumentError(f"{name}: {str(error) or type(error).__name__}") from error
