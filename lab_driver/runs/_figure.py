"""A live figure of the dips and the current matrix."""

import io
import sys
import warnings
from pathlib import Path
from typing import Any

from lab_driver.errors import LabDriverWarning
from lab_driver.formats._internal import PathLike
from lab_driver.runs._live import LiveAnalysis

_SIZE_INCHES = (11.0, 5.0)
_TIMER_MS = 500
# Tk aborts the process if another thread collects a window's remains, so none is ever let go.
_windows: list[object] = []


def has_window() -> bool:
    """Return whether Matplotlib can open a window here."""
    from matplotlib import get_backend
    from matplotlib.backends.registry import backend_registry

    return backend_registry.resolve_backend(get_backend())[1] is not None


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class LiveFigure(LiveAnalysis):
    """A RunEngine callback that draws the dips and the current matrix as the data come in.

    It draws into a notebook's output, or else into a window.

    Parameters
    ----------
    path : path, optional
        Keep this PNG file up to date instead.
    interval_s : float
        The least time between pictures.

    Attributes
    ----------
    figure : matplotlib.figure.Figure
    """

    def __init__(self, path: PathLike | None = None, *, interval_s: float = 2.0) -> None:
        from matplotlib.figure import Figure

        super().__init__(lambda live: self._updated(), interval_s=interval_s)
        self._path = None if path is None else Path(path)
        self._display: Any = None
        self._timer: Any = None
        self._undrawn = self._broken = False
        self.figure = Figure(figsize=_SIZE_INCHES)
        if path is None and _in_notebook():
            from IPython.display import display

            self._display = display("waiting for counts", display_id=True)
        elif path is None:
            from matplotlib import pyplot

            self.figure = pyplot.figure("lab_driver", figsize=_SIZE_INCHES)
            if self.figure.canvas.required_interactive_framework:
                _windows.append(self.figure.canvas.manager)
                self.figure.show()
                self._timer = self.figure.canvas.new_timer(_TIMER_MS, [(self._redraw, (), {})])
                self._timer.start()

    def refresh(self) -> None:
        """Keep a window alive. Call it from the main thread if no event loop runs there."""
        if self._timer is None or self._broken:
            return
        try:
            self._redraw()
            self.figure.canvas.flush_events()
        except Exception as error:
            self._broken = True
            warnings.warn(f"the live figure has stopped: {error}", LabDriverWarning, stacklevel=2)

    def _updated(self) -> None:
        self._undrawn = self.measurements is not None
        # A window may be touched only by the main thread.
        if self._timer is None:
            self._redraw()

    def _redraw(self) -> None:
        from lab_driver.report._internal import draw_progress

        if not self._undrawn or self.measurements is None:
            return
        self._undrawn = False
        draw_progress(self.figure, self.measurements, self.result)
        if self._timer is not None:
            self.figure.canvas.draw_idle()
        elif self._path or self._display:
            picture = io.BytesIO()
            self.figure.savefig(picture, format="png")
            self._show(picture.getvalue())

    def _show(self, png: bytes) -> None:
        if self._path:
            scratch = self._path.with_name(f".{self._path.name}.part")
            scratch.write_bytes(png)
            scratch.replace(self._path)
        else:
            from IPython.display import Image

            self._display.update(Image(png))
