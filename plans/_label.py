"""The fields that say what an event is for."""

import time
from typing import Any

from lab_driver.runs._internal import NOTE, STEP


class Label:
    """A Readable that writes into each event what the event is for."""

    parent = None

    def __init__(self, name: str, **values: str | float) -> None:
        self.name, self.values = name, values
        self.hints = {"fields": [key for key in values if key in (STEP, NOTE)]}

    def read(self) -> dict[str, Any]:
        """Return the values."""
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self.values.items()}

    def describe(self) -> dict[str, Any]:
        """Return the data keys."""
        return {
            key: {
                "source": "plan",
                "dtype": "string" if isinstance(value, str) else "number",
                "shape": [],
            }
            for key, value in self.values.items()
        }
