"""A deadline for calls into a vendor's library, which has none."""

from collections.abc import Callable
from typing import TypeVar

from lab_driver._parallel import in_background
from lab_driver.errors import InstrumentError, LabDriverError

T = TypeVar("T")


def call_within(timeout_s: float, name: str, work: Callable[[], T]) -> T:
    """Return ``work()``, or raise `InstrumentError`. A call that hangs is left to its thread."""
    try:
        return in_background(work, name).result(timeout_s)
    except LabDriverError:
        raise
    except TimeoutError:
        raise InstrumentError(f"{name}: no reply within {timeout_s:g} s") from None
    except Exception as error:
        raise InstrumentError(f"{name}: {str(error) or type(error).__name__}") from error
