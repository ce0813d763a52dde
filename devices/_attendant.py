"""A person who is needed now and then, on a bench that routes its light by itself."""

import threading

from ophyd import Device, DeviceStatus

from lab_driver.devices._worker import SPARE_TIME_S, Worker
from lab_driver.devices.drivers._internal import Operator


class Attendant(Device):
    """Setting it to a text shows that text, and waits up to ``timeout_s`` for Enter."""

    def __init__(self, *, name: str, timeout_s: float) -> None:
        super().__init__(name=name)
        self._worker, self._timeout_s = Worker(name), timeout_s

    def question(self, text: str) -> str:
        """Return what `set` would ask."""
        return text

    def set(self, text: str) -> DeviceStatus:
        """Ask."""

        def ask(cancel: threading.Event) -> None:
            Operator().ask(text, self._timeout_s, cancel)

        return self._worker.start(DeviceStatus(self, timeout=self._timeout_s + SPARE_TIME_S), ask)

    def stop(self, *, success: bool = False) -> None:
        """Withdraw the question."""
        self._worker.cancel(success=success)
