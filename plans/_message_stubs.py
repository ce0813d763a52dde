"""The messages of one point, without the cost of Bluesky's stubs.

Each call of a stock stub formats the whole stack, for a warning in case it is never iterated. A
point needs a dozen of them, which take longer than all its other work.
"""

from collections.abc import Sequence
from typing import Any

import bluesky.preprocessors as bpp
from bluesky.utils import Msg, MsgGenerator, all_safe_rewind, separate_devices, short_uid


def _needs_trigger(device: Any) -> bool:
    """Every Ophyd device inherits a trigger, which starts a thread even if it has nothing to do."""
    if getattr(getattr(device, "trigger", None), "__qualname__", "") == "Device.trigger":
        return bool(getattr(device, "trigger_signals", True))
    return hasattr(device, "trigger")


def trigger_and_read(devices: Sequence[Any], stream: str) -> MsgGenerator[None]:
    """Do as Bluesky's stub of this name does, but leave out the triggers that do nothing."""
    devices, group = separate_devices(devices), short_uid("trigger")

    def messages() -> MsgGenerator[None]:
        triggered = [device for device in devices if _needs_trigger(device)]
        for device in triggered:
            yield Msg("trigger", device, group=group)
        if triggered:
            yield Msg("wait", group=group)
        yield Msg("create", name=stream)
        try:
            for device in devices:
                yield Msg("read", device)
        except Exception:
            yield Msg("drop")
            raise
        yield Msg("save")

    yield from bpp.rewindable_wrapper(messages(), all_safe_rewind(devices))
