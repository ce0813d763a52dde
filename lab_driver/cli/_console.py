"""What the console needs around every command."""

import codecs
import io
import logging
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lab_driver.cli._common import say

_SIGNS = {"−": "-", "≈": "~", "≤": "<=", "≥": ">=", "→": "->", "√": "sqrt ", "±": "+/-", "×": "x"}
_SIGNS |= {"°": " deg", "†": "+", "–": "-", "∞": "inf"}


def _spelt(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character)
    name = unicodedata.name(plain[0], "")
    if name.startswith("GREEK"):
        word = name.rpartition(" ")[2].lower().replace("lamda", "lambda")
        return word.capitalize() if "CAPITAL" in name else word
    return _SIGNS.get(character) or plain.encode("ascii", "ignore").decode() or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def spell_out_what_the_console_lacks() -> None:
    """Write "gamma" for γ, and so on, where the code page has no such letter."""
    codecs.register_error("lab_driver.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="lab_driver.spell")


class _Handler(logging.Handler):
    def __init__(self, take: Callable[[str], None]) -> None:
        super().__init__()
        self._take = take

    def emit(self, record: logging.LogRecord) -> None:
        self._take(record.getMessage())


@contextmanager
def _listening(name: str, take: Callable[[str], None], *, alone: bool = False) -> Iterator[None]:
    log, handler = logging.getLogger(name), _Handler(take)
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = propagate and not alone
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


@contextmanager
def remarks_printed() -> Iterator[None]:
    """Print what the package logs. The state in which a job left the bench is said last."""
    states: list[str] = []
    try:
        with (
            _listening("lab_driver", say),
            _listening("lab_driver.bench.state", states.append, alone=True),
        ):
            yield
    finally:
        if states:
            say(states[-1])
