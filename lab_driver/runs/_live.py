"""A current estimate while the data come in."""

import threading
import time
from collections.abc import Callable

from lab_driver.characterization import Measurements, Result
from lab_driver.runs._log import Document
from lab_driver.runs._recording import Recording


class LiveAnalysis:
    """A RunEngine callback that fits on a thread of its own. Nothing it meets stops the run.

    Parameters
    ----------
    on_update : callable, optional
        Called on that thread with this object after each attempt at a fit.
    interval_s : float
        The least time between fits. The end of a run always gets one.

    Attributes
    ----------
    recording : Recording
    measurements : Measurements or None
    result : Result or None
        The latest estimate, without bootstrap; None until the counts determine the matrix.
    error : Exception or None
        Why the last attempt gave no estimate.
    """

    def __init__(
        self,
        on_update: Callable[["LiveAnalysis"], object] | None = None,
        *,
        interval_s: float = 1.0,
    ) -> None:
        self.recording = Recording()
        self.measurements: Measurements | None = None
        self.result: Result | None = None
        self.error: Exception | None = None
        self._on_update, self._interval_s = on_update, interval_s
        self._changed = threading.Condition()
        self._stale = self._urgent = self._working = False
        self._next_fit = 0.0

    def __call__(self, name: str, doc: Document) -> None:
        """Take a document, and return at once."""
        try:
            self.recording(name, doc)
        except Exception as error:
            self.error = error
        if name not in ("event", "event_page", "stop"):
            return
        with self._changed:
            self._stale = True
            self._urgent |= name == "stop"
            self._changed.notify_all()
            if not self._working:
                self._working = True
                threading.Thread(target=self._work, name="live analysis", daemon=True).start()

    def wait(self, timeout_s: float = 600.0) -> Result | None:
        """Return the estimate once it covers every document so far, or when the time is up."""
        with self._changed:
            self._urgent = self._working
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._working, timeout_s)
        return self.result

    def _work(self) -> None:
        while self._due():
            started = time.monotonic()
            self._fit()
            # Resting twice as long as a fit takes leaves the acquisition most of the processor.
            now = time.monotonic()
            self._next_fit = now + max(self._interval_s, 2 * (now - started))

    def _due(self) -> bool:
        with self._changed:
            if not self._stale:
                self._working = self._urgent = False
                self._changed.notify_all()
                return False
            self._changed.wait_for(lambda: self._urgent, self._next_fit - time.monotonic())
            self._stale = False
            return True

    def _fit(self) -> None:
        try:
            self.measurements = self.recording.measurements()
            self.result, self.error = self.recording.analyze(bootstrap=0), None
        except Exception as error:
            self.error = error
        if self._on_update:
            try:
                self._on_update(self)
            except Exception as error:
                self.error = error
