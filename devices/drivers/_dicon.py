"""DiCon MEMS 1xN switch. Experimental: only one source describes its protocol."""

import time

from lab_driver.devices.drivers._instrument import WireInstrument
from lab_driver.devices.drivers._instrument_settings import DiconSettings
from lab_driver.devices.drivers._interfaces import Identity
from lab_driver.errors import InputError

_SIZE = r">?\s*\d+, *(\d+)"


class DiconSwitch(WireInstrument):
    """A DiCon 1xN fibre switch. Outputs count from 1, and 0 is parked."""

    _SETTINGS, _ENDS = DiconSettings, ("\r", "\n")

    def _open(self) -> None:
        self._outputs = int(self._query("CF?", reply=_SIZE)[1])

    def _resynchronise(self) -> None:
        self._skip_to("CF?", _SIZE)

    def _overhear(self, text: str) -> bool:
        return text == ">"

    def identify(self) -> Identity:
        """Return the model and its number of outputs."""
        model = self._query("ID?", reply=r">?\s*([ -~]*[A-Za-z][ -~]*)")[1]
        return Identity(model, details={"outputs": self._outputs})

    def read_selected(self) -> int:
        """Return the output in use."""
        return int(self._query("I1?", reply=r">?\s*(\d+)")[1])

    def select(self, output: int) -> None:
        """Switch, and confirm it."""
        if not 0 <= output <= self._outputs:
            raise InputError(f"{self.name}: it has {self._outputs} outputs, and no output {output}")
        for _ in range(self.settings.retries + 1):
            self._exchange("switch", lambda: self.write(f"I1 {output:d}" if output else "PK"))
            time.sleep(self.settings.settle_s)
            if self.read_selected() == output:
                return
        raise self._failure(f"it does not go to output {output}")
