"""Every way of being told to end: Ctrl-C, a kill that can be caught, and a closed terminal."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def on_interruption(react: Callable[[], object]) -> Iterator[None]:
    """Call ``react`` on the main thread, in place of what these signals would do."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in _NAMES if on_main_thread and hasattr(signal, name)]
    # Under nohup the job is meant to outlive its terminal.
    numbers = [n for n in known if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    terminals = [handle for handle in (1, 2) if os.isatty(handle)]

    def handle(number: int, frame: object) -> None:
        if signal.Signals(number).name == "SIGHUP":
            # Writing to a terminal that is gone would fail, in the middle of making things safe.
            nowhere = os.open(os.devnull, os.O_WRONLY)
            for terminal in terminals:
                os.dup2(nowhere, terminal)
            os.close(nowhere)
        react()

    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


if sys.platform == "win32":
    import ctypes

    _CONSOLE_CLOSED, _GRACE_S = 2, 4.5

    @contextmanager
    def console_close_as_interruption() -> Iterator[None]:
        """Windows ends the process once its handler returns, so that waits for the block's end."""
        ended = threading.Event()

        @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
        def handle(event: int) -> bool:
            if event < _CONSOLE_CLOSED:
                return False
            signal.raise_signal(signal.SIGINT)
            ended.wait(_GRACE_S)
            return True

        ctypes.windll.kernel32.SetConsoleCtrlHandler(handle, True)
        try:
            yield
        finally:
            ended.set()
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handle, False)

else:

    @contextmanager
    def console_close_as_interruption() -> Iterator[None]:
        """Do nothing: here a closed terminal sends SIGHUP."""
        yield
