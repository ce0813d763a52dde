"""A viewer beside a measurement, in a process of its own that the measurement never waits for."""

import os
import sys
import threading
import time
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lab_driver.viewer._estimate import start_module

_LINGER_S = 15.0
_NICENESS = 5


@contextmanager
def beside(folder: Path, say: Callable[[str], object]) -> Iterator[None]:
    """Serve a run's folder and open it. The viewer outlives the block while a page stays open."""
    try:
        process = start_module(__name__, str(folder.absolute()))
    except OSError as error:
        say(f"warning: the viewer did not start: {error}")
        yield
        return
    assert process.stdin and process.stdout
    output = process.stdout

    def announce() -> None:
        with output:
            url = output.readline().strip()
        say(f"view: {url}" if url else "warning: the viewer did not start; try `lab-driver view`")
        process.wait()

    threading.Thread(target=announce, name="viewer", daemon=True).start()
    with process.stdin:
        yield


def _serve_while_wanted(folder: str) -> None:
    from lab_driver.viewer._app import create_app
    from lab_driver.viewer._serve import address, listen, server_for

    app, host = create_app(folder), "127.0.0.1"
    server = server_for(app)

    def end_when_unwatched() -> None:
        sys.stdin.read()
        while app.state.last_asked and time.monotonic() - app.state.last_asked < _LINGER_S:
            time.sleep(1)
        server.should_exit = True

    with listen(host, 0) as listener:
        url = address(host, listener.getsockname()[1], None) + "?run=."
        print(url, flush=True)
        if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        threading.Thread(target=end_when_unwatched, daemon=True).start()
        if hasattr(os, "nice"):
            os.nice(_NICENESS)
        server.run([listener])


if __name__ == "__main__":
    _serve_while_wanted(sys.argv[1])
