"""What the console needs around every command."""

import codecs
import io
import logging
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler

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


@contextmanager
def bench_state_last() -> Iterator[None]:
    """Keep what a job says of the state in which it left the bench, and say it at the end."""
    log, kept = logging.getLogger("lab_driver.bench.state"), BufferingHandler(sys.maxsize)
    log.addHandler(kept)
    level, log.propagate = log.level, False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(kept)
        log.setLevel(level)
        log.propagate = True
        for record in kept.buffer[-1:]:
            say(record.getMessage())
