"""Progress and time left: a bar on a terminal, an occasional line in a log."""

import time
from datetime import timedelta
from typing import Self

from rich.console import Console

_LOG_INTERVAL_S = 10.0
_BAR_INTERVAL_S = 0.1
_BAR_WIDTH = 24


class ProgressDisplay:
    """Draws only when told to, so that it never writes over a question to the operator."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._label = ""
        self._start = (0.0, 0.0)
        self._last_shown = self._share = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._console.is_terminal and self._label:
            self._console.print()

    def update(self, label: str, done: float, total: float) -> None:
        """Show that ``done`` of ``total`` is behind us. A new label starts a new estimate."""
        now, terminal = time.monotonic(), self._console.is_terminal
        if label != self._label:
            self._label, self._start, self._share = label, (now, done), 0.0
        elif now - self._last_shown < (_BAR_INTERVAL_S if terminal else _LOG_INTERVAL_S) and (
            done < total or not terminal
        ):
            return
        self._last_shown = now
        share = self._share = max(self._share, min(1.0, done / total) if total > 0 else 0.0)
        line = f"{label}: {share:4.0%}"
        started, done_before = self._start
        if done_before < done < total:
            left = (now - started) * (total - done) / (done - done_before)
            line += f", {timedelta(seconds=round(left))} left"
        if terminal:
            bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
            line = f"[{bar}] {line}".ljust(self._console.width - 1)[: self._console.width - 1]
        print(line, end="\r" if terminal else "\n", file=self._console.file, flush=True)
