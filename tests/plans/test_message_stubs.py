import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import pytest
from ophyd import Component, Device, Signal
from ophyd.sim import SynSignal

from lab_driver.plans._message_stubs import trigger_and_read


class Idle(Device):
    value = Component(Signal, value=3)


class Armed(Device):
    go = Component(Signal, value=0, trigger_value=1)


def test_the_event_is_that_of_the_stock_stub(RE):
    found = []
    for stub in (bps.trigger_and_read, trigger_and_read):
        rising = SynSignal(iter(range(9)).__next__, name="rising")
        plan = bpp.run_wrapper(stub([Idle(name="idle"), rising, rising], "own"))
        RE(plan, {"event": lambda _, event: found.append(event["data"])})
    assert found == [{"idle_value": 3, "rising": 1}] * 2


def test_only_triggers_that_do_nothing_are_left_out():
    messages = trigger_and_read([Idle(name="idle"), Armed(name="armed")], "own")
    assert [each.obj.name for each in messages if each.command == "trigger"] == ["armed"]


def test_a_failed_read_drops_its_event():
    messages = trigger_and_read([Idle(name="idle")], "own")
    assert [next(messages).command, next(messages).command] == ["create", "read"]
    assert messages.throw(OSError("unplugged")).command == "drop"
    with pytest.raises(OSError, match="unplugged"):
        next(messages)
