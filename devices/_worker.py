"""Run a driver's blocking calls off the RunEngine's thread."""

import threading
from collections.abc import Callable
from contextlib import suppress

from ophyd import Component, Device, DeviceStatus, Signal
from ophyd.utils import InvalidState

from lab_driver.devices.drivers import Cancelled
from lab_driver.devices.drivers._internal import Driver
from lab_driver.errors import InstrumentError, LabDriverError

# Drivers have their own, tighter deadlines. This one catches a driver that breaks that promise.
SPARE_TIME_S = 300.0


class Worker:
    """One operation at a time, which can be cancelled, and whose status always ends."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._thread: threading.Thread | None = None
        self._cancel = threading.Event()
        self._cancelled_is_success = True
        self.busy = False

    def start(self, status: DeviceStatus, work: Callable[[threading.Event], None]) -> DeviceStatus:
        """Begin ``work(cancel)``, and finish the status when it ends."""
        self._cancel = threading.Event()
        self.busy = True
        self._thread = threading.Thread(
            target=self._run, args=(status, work, self._cancel), name=self._name, daemon=True
        )
        self._thread.start()
        return status

    def cancel(self, *, success: bool) -> None:
        """End the operation in progress, if there is one, and wait until the hardware rests."""
        thread = self._thread
        if not self.busy or thread is None or thread is threading.current_thread():
            return
        self._cancelled_is_success = success
        already_asked = self._cancel.is_set()
        self._cancel.set()
        thread.join(1.0 if already_asked else SPARE_TIME_S / 5)
        if self.busy:
            raise InstrumentError(f"{self._name} did not stop when told to")

    def _run(
        self, status: DeviceStatus, work: Callable[[threading.Event], None], cancel: threading.Event
    ) -> None:
        failure: Exception | None = None
        try:
            work(cancel)
        except Cancelled:
            if not self._cancelled_is_success:
                failure = InstrumentError(f"{self._name} was stopped before it had finished")
        except Exception as error:
            failure = named(error, self._name)
        self.busy = False
        # The status may have timed out already. And once it has ended, Ophyd 1.11 can race with
        # itself over its trace attributes.
        with suppress(InvalidState, RuntimeError):
            if failure is None:
                status.set_finished()
            else:
                status.set_exception(failure)


def named(error: Exception, name: str) -> LabDriverError:
    """Return the error as one of ours, with the instrument's name in its message."""
    if isinstance(error, LabDriverError) and name in str(error):
        return error
    cause = str(error) if isinstance(error, LabDriverError) else repr(error)
    failure = InstrumentError(f"{name}: {cause}")
    failure.__cause__ = error
    return failure


class DriverDevice(Device):
    """A device that records who its instrument is, and works on a thread of its own."""

    model = Component(Signal, value="", kind="config")
    serial = Component(Signal, value="", kind="config")
    details = Component(Signal, value="", kind="config")

    def __init__(self, driver: Driver, *, name: str) -> None:
        super().__init__(name=name)
        self._worker = Worker(name)
        identity = driver.identify()
        self.model.put(identity.model)
        self.serial.put(identity.serial)
        self.details.put(", ".join(f"{key}={value}" for key, value in identity.details.items()))

    def stop(self, *, success: bool = False) -> None:
        """End what is in progress. Harmless when idle."""
        self._worker.cancel(success=success)

    def pause(self) -> None:
        """End what is in progress; the RunEngine repeats it when it resumes."""
        self.stop(success=True)

    def unstage(self) -> list[object]:
        """End what is in progress: detectors get no other notice of an abort."""
        self.stop(success=True)
        return super().unstage()
