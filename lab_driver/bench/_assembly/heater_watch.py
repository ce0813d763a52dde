"""Noticing, within one count, that a bank of heaters has lost its power."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from lab_driver.devices import PhaseShifter
from lab_driver.devices.drivers import DataLost
from lab_driver.errors import InstrumentError

_TOLERANCE_V, _TOLERANCE = 0.1, 0.05


@contextmanager
def steady_heaters(heaters: Iterable[PhaseShifter]) -> Iterator[None]:
    """Void the count that this surrounds, unless each bank's hottest heater stays as it was."""
    by_voltage = sorted(heaters, key=lambda heater: heater.voltage_v.get())
    hottest = {id(heater.driver): heater for heater in by_voltage}.values()

    def power_cuts() -> int:
        return sum(getattr(heater.driver, "power_cuts", 0) for heater in hottest)

    expected, cuts = [heater.voltage_v.get() for heater in hottest], power_cuts()
    yield
    for heater, volts in zip(hottest, expected, strict=True):
        found = heater.driver.read_voltage(heater.channel.get())
        if abs(found - volts) > _TOLERANCE_V + _TOLERANCE * volts:
            raise InstrumentError(
                f"the heater {heater.name} went from {volts:.2f} V to {found:.2f} V, as after a "
                "power cut, so this count was dropped"
            )
    # The driver has set them again, but the count saw them cold.
    if power_cuts() > cuts:
        time.sleep(max(heater.settle_s for heater in by_voltage))
        raise DataLost("the heaters lost their power during a count")
