"""Count rates, in digits that can be read across an optical table."""

from collections import deque
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from lab_driver.runs import Rates

# Each character is five rows of three cells.
_FONT = {
    "0": "### #.# #.# #.# ###",
    "1": ".#. ##. .#. .#. ###",
    "2": "### ..# ### #.. ###",
    "3": "### ..# ### ..# ###",
    "4": "#.# #.# ### ..# ..#",
    "5": "### #.. ### ..# ###",
    "6": "### #.. ### #.# ###",
    "7": "### ..# ..# ..# ..#",
    "8": "### #.# ### #.# ###",
    "9": "### #.# ### ..# ###",
    ".": ". . . . #",
    "%": "#.# ..# .#. #.. #.#",
}
_LEVELS = " ▁▂▃▄▅▆▇█"
_HISTORY = 70
_LINES_FOR_TWO = 22


def _large(text: str) -> str:
    rows = zip(*(_FONT[character].split() for character in text), strict=True)
    return "\n".join(".".join(row).replace("#", "██").replace(".", "  ") for row in rows)


class Meter:
    """Redraws itself on a terminal, and otherwise prints a line for each count."""

    def __init__(self, *, stderr: bool) -> None:
        self._console = Console(stderr=stderr)
        self._live = Live(console=self._console, auto_refresh=False, redirect_stdout=False)
        self._file = self._console.file
        self.history: deque[float] = deque(maxlen=_HISTORY)
        self.last: Rates | None = None
        self.best_pairs_hz = self.best_heralding = 0.0

    def __enter__(self) -> Self:
        # A run sends standard output elsewhere, and the meter must stay where it is.
        self._console.file = self._file
        return self

    def __exit__(self, *exception: object) -> None:
        self._live.stop()

    def show(self, rates: Rates) -> None:
        """Take the rates of one more count."""
        self.last = rates
        self.history.append(rates.pairs_hz)
        self.best_pairs_hz = max(self.best_pairs_hz, rates.pairs_hz)
        self.best_heralding = max(self.best_heralding, rates.heralding)
        if self._console.is_terminal:
            # Starting only now leaves the screen to any question about the route.
            self._live.start()
            self._live.update(Text(self._screen(rates)), refresh=True)
            return
        singles = " ".join(f"{hz:.0f}" for hz in rates.singles_hz.values())
        print(
            f"pairs {rates.pairs_hz:.0f}/s (best {self.best_pairs_hz:.0f}), accidentals "
            f"{rates.accidentals_hz:.1f}/s, heralding {rates.heralding:.1%}, singles {singles}",
            file=self._file,
            flush=True,
        )

    def _screen(self, rates: Rates) -> str:
        top = self.best_pairs_hz or 1.0
        lines = [
            f"PAIRS a second    best {self.best_pairs_hz:,.0f}    "
            f"accidentals {rates.accidentals_hz:,.1f}",
            _large(f"{rates.pairs_hz:.0f}"),
            "".join(_LEVELS[round((len(_LEVELS) - 1) * hz / top)] for hz in self.history),
            f"\nHERALDING {rates.heralding:.1%}    best {self.best_heralding:.1%}",
        ]
        if self._console.height >= _LINES_FOR_TWO:
            lines.append(_large(f"{rates.heralding:.1%}"))
        singles = (f"{channel}:\u00a0{hz:,.0f}" for channel, hz in rates.singles_hz.items())
        return "\n".join(
            [*lines, "\nSINGLES a second    " + "    ".join(singles), "Ctrl-C ends it"]
        )

    def summary(self) -> dict[str, Any]:
        """Return the last rates, the best and the recent ones."""
        best = {"best_pairs_hz": self.best_pairs_hz, "best_heralding": self.best_heralding}
        return (vars(self.last) if self.last else {}) | best | {"history_hz": list(self.history)}
