"""One of PyMeasure's own instruments, reached by the names of its properties."""

import inspect
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, ClassVar

from pymeasure.instruments import Instrument

from lab_driver.devices.drivers._deadline import call_within
from lab_driver.devices.drivers._pymeasure_settings import PACKAGE, RoleSettings
from lab_driver.devices.drivers._settings import suggest
from lab_driver.errors import InputError, InstrumentError

_ENDINGS = {"CR": "\r", "LF": "\n", "CRLF": "\r\n"}
# Some classes ask several questions as they open.
_OPENING_TIMEOUTS = 10


def load_class(path: str) -> type:
    """Return an `Instrument` class of PyMeasure's own package. Nothing else is ever imported."""
    module_name, _, name = path.rpartition(".")
    try:
        module = import_module(f"{PACKAGE}.{module_name}")
    except ImportError as error:
        raise InputError(f"instrument: {PACKAGE}.{module_name} cannot be loaded: {error}") from None
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Instrument) and _is_theirs(value)
    }
    if name not in classes:
        raise InputError(f"instrument: {module_name} has no Instrument {name!r}; "
                         f"{suggest(name, classes)}")  # fmt: skip
    return classes[name]


def _is_theirs(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith(f"{PACKAGE}.")


def _locate(instrument: Any, path: str) -> tuple[Any, str, Any]:
    """Return what holds a member, the member's name and its definition. Nothing is asked."""
    *steps, name = path.split(".")
    holder = instrument
    for step in steps:
        parts = holder if isinstance(holder, Mapping) else vars(holder)
        parts = {str(k): v for k, v in parts.items() if type(v) is dict or _is_theirs(type(v))}
        if step not in parts:
            public = [key for key in parts if not key.startswith("_")]
            advice = f"; {suggest(step, public)}" if public else ""
            raise InputError(f"{path}: the instrument has no part {step!r}{advice}")
        holder = parts[step]
    return holder, name, inspect.getattr_static(holder, name, None)


def _refusal(holder: Any, path: str, wanted: str, fits: Callable[[Any], bool]) -> InputError:
    names = [n for n in dir(holder) if n[0] != "_" and fits(inspect.getattr_static(holder, n))]
    advice = f"; {suggest(path.rpartition('.')[2], names)}" if names else ""
    return InputError(f"{path}: {type(holder).__name__} has no such {wanted}{advice}")


def _is_property(member: Any) -> bool:
    return isinstance(member, property)


def _is_action(member: Any) -> bool:
    if not (inspect.isfunction(member) and _is_theirs(member)):
        return False
    try:
        inspect.signature(member).bind(None)
    except TypeError:
        return False
    return True


class Link:
    """A connection that the roles on one resource share, with a deadline on every call.

    After a failure it connects afresh, so that a late reply answers no later request.

    Attributes
    ----------
    lock : RLock
        Hold it across calls that must not be parted.
    """

    _open: ClassVar[dict[str, "Link"]] = {}
    _open_lock = threading.Lock()

    def __init__(self, settings: RoleSettings, name: str) -> None:
        self._settings, self._name, self.lock = settings, name, threading.RLock()
        self._class, self._users = load_class(settings.instrument), 0
        self._instrument: Any = None
        self._setup: dict[str, Any] = {}
        self._identities: dict[str, str] = {}

    @classmethod
    def share(cls, settings: RoleSettings, name: str) -> "Link":
        """Return the resource's link, which must be released once for each call."""
        with cls._open_lock:
            link = cls._open.get(settings.resource) or cls(settings, name)
            for key in ("instrument", "options"):
                if getattr(link._settings, key) != getattr(settings, key):
                    raise InputError(f"{key}: differs from that of {link._name}, on the same port")
            cls._open[settings.resource] = link
            link._users += 1
            return link

    def release(self) -> None:
        """Close the connection if no other role uses it. The outputs stay as they are."""
        with self._open_lock:
            self._users -= 1
            if not self._users:
                del self._open[self._settings.resource]
                self._disconnect()

    def _disconnect(self) -> None:
        instrument, self._instrument = self._instrument, None
        if instrument is not None:
            with suppress(InstrumentError):
                call_within(self._settings.timeout_s, self._name, instrument.adapter.close)

    def _connect(self) -> Any:
        given = self._settings
        keys = given.model_dump(include={"visa_library", "baud_rate"}, exclude_none=True)
        for key in ("read_termination", "write_termination"):
            if ending := getattr(given, key):
                keys[key] = _ENDINGS[ending]
        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                instrument = self._class(given.resource, **keys | given.options)
        except (TypeError, ValueError) as error:
            raise InputError(f"{given.instrument} cannot be opened so: {error}") from None
        instrument.adapter.connection.timeout = 1000 * given.timeout_s
        return instrument

    def _do(self, what: str, work: Callable[[Any], Any], repeatable: bool) -> Any:
        given = self._settings
        with self.lock:
            for attempt in range(given.retries + 1):
                begun = False
                time.sleep(given.timeout_s * bool(attempt))
                try:
                    if self._instrument is None:
                        opening_s = _OPENING_TIMEOUTS * given.timeout_s + 5
                        self._instrument = call_within(opening_s, what, self._connect)
                        self._recognize()
                        for path, value in self._setup.items():
                            self._within(path, _writer(path, value))
                    begun = True
                    return self._within(what, work)
                except InstrumentError as error:
                    failure = error
                    self._disconnect()
                    if begun and not repeatable:
                        break
            raise InstrumentError(f"{self._name} on {given.resource}: {failure}") from failure

    def _recognize(self) -> None:
        """Make sure that it is the same instrument as before, before anything is written."""
        for path, was in self._identities.items():
            if (found := self._within(path, partial(_read_text, path))) != was:
                raise InstrumentError(f"it was {was!r}, and is now {found!r}")

    def identity(self, path: str) -> str:
        """Return what a property says of who this is. It must say so after every reconnection."""
        if path not in self._identities:
            self._identities[path] = self._do(path, partial(_read_text, path), True)
        return self._identities[path]

    def _within(self, what: str, work: Callable[[Any], Any]) -> Any:
        instrument = self._instrument
        return call_within(3 * self._settings.timeout_s, what, lambda: work(instrument))

    def check(self, path: str, *, action: bool = False) -> None:
        """Refuse a name that is not a property, or not a method without arguments."""
        self._do(path, lambda instrument: _find(instrument, path, action), True)

    def set_up(self, values: Mapping[str, Any]) -> None:
        """Write these now, and whenever the connection is made again."""
        for path, value in values.items():
            self.write(path, value)
        self._setup |= values

    def read(self, path: str, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        """Return a property's value. A failure of ``convert`` counts as a bad reply."""
        return self._do(path, lambda each: convert(getattr(*_find(each, path, False))), True)

    def write(self, path: str, value: Any, *, repeatable: bool = True) -> None:
        """Set a property."""
        self._do(path, _writer(path, value), repeatable)

    def call(self, path: str, *, repeatable: bool = False) -> None:
        """Call a method."""
        self._do(path, lambda instrument: getattr(*_find(instrument, path, True))(), repeatable)


def _find(instrument: Any, path: str, action: bool) -> tuple[Any, str]:
    holder, name, member = _locate(instrument, path)
    if action and not _is_action(member):
        raise _refusal(holder, path, "method without arguments", _is_action)
    # Python would let a misspelt name be set, and nothing would be sent.
    if not action and not _is_property(member):
        raise _refusal(holder, path, "property", _is_property)
    return holder, name


def _read_text(path: str, instrument: Any) -> str:
    value = getattr(*_find(instrument, path, False))
    return ",".join(map(str, value)) if isinstance(value, list) else str(value).strip()


def _writer(path: str, value: Any) -> Callable[[Any], None]:
    def write(instrument: Any) -> None:
        try:
            setattr(*_find(instrument, path, False), value)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path}: cannot be set to {value!r}: {error}") from None

    return write
