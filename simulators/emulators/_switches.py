"""The Qontrol Q8iv, the Thorlabs SC10 and the DiCon switch."""

import re

from lab_driver.simulators import SimulatedHeaters
from lab_driver.simulators._internal import SimulatedPath
from lab_driver.simulators.emulators._emulator import Emulator, number


class QontrolEmulator(Emulator):
    """A chain of Qontrol modules.

    Our own choices: an output beyond its limit falls to 0, and the modules behind the first are
    out of reach until the chain has been reset.
    """

    _FULL_V = 12.0

    def __init__(
        self, heaters: SimulatedHeaters, modules: int = 1, identity: str = "Q8iv-0001"
    ) -> None:
        super().__init__()
        self._identity, self._model = identity, identity.partition("-")[0]
        self._full_ma = {"Q8iv": 24.0, "Q8b": 83.333333}.get(self._model, 100.0)
        self.heaters, self._channels = heaters, range(8 * modules)
        self._reset()

    def _reset(self) -> None:
        self._limits = {"v": dict.fromkeys(self._channels, self._FULL_V)}
        self._limits["i"] = dict.fromkeys(self._channels, self._full_ma)
        self._reachable = self._channels[:8]
        for channel in self._channels:
            self.heaters.apply(channel, 0.0)

    def power_cycle(self) -> None:
        """Turn every output off, and say so."""
        self._reset()
        self.reply("E90:00\n")

    def _obey(self, command: bytes) -> None:
        text = command.decode("latin-1").lower().replace(" ", "")
        modules = range(len(self._channels) // 8)
        if text == "nup=0":
            self._reachable = self._channels
        fixed = {"id?": self._identity, "vfull?": "12 V", "nup=0": "OK"}
        fixed["ifull?"] = f"{self._full_ma:g} mA"
        fixed["nupall?"] = "\n".join(f"{self._model}-{k + 1:04X}:{k}" for k in modules)
        parts = re.fullmatch(r"([vi])(max|vec)?(all|\d{1,4})(?:\?|=(.+))", text, re.ASCII)
        self.reply((fixed.get(text) or (self._act(*parts.groups()) if parts else "E10:00")) + "\n")

    def _act(self, quantity: str, kind: str | None, place: str, values: str | None) -> str:
        channels = list(self._channels) if place == "all" else [int(place)]
        given = [number(value) for value in (values or "0").split(",")]
        if kind == "vec":
            channels = list(range(channels[0], channels[0] + len(given)))
        if channels[-1] not in self._reachable:
            return f"E12:{channels[-1]:02d}"
        heaters = self.heaters
        if values is None:
            read = heaters.read_voltage if quantity == "v" else heaters.read_current
            found = (self._limits[quantity][c] if kind else read(c) for c in channels)
            return "\n".join(f"{value:.4f}" for value in found)
        for channel, value in zip(channels, given * len(channels), strict=False):
            if value is None or value < 0:
                return f"E11:{channel:02d}"
            if kind == "max":
                self._limits[quantity][channel] = value
                continue
            if quantity == "i" and self._model != "Q8iv":
                return f"E10:{channel:02d}"
            volts = value if quantity == "v" else value * heaters.resistance_ohm(channel) / 1000
            milliamps = 1000 * volts / heaters.resistance_ohm(channel)
            over = (volts > self._limits["v"][channel], milliamps > self._limits["i"][channel])
            heaters.apply(channel, 0.0 if any(over) else volts)
            if any(over):
                return f"E{over.index(True) + 1:02d}:{channel:02d}"
        return "OK"


class Sc10Emulator(Emulator):
    """An SC10 shutter controller."""

    def __init__(self, path: SimulatedPath) -> None:
        super().__init__()
        self._path, self.interlock = path, False
        self.power_cycle()

    def power_cycle(self) -> None:
        """Shut."""
        self._path.set_open(False)
        self._mode = "1"

    def _obey(self, command: bytes) -> None:
        text, is_open = command.decode("latin-1"), self._path.read_open()
        flags = {"ens?": is_open, "closed?": not is_open, "interlock?": self.interlock}
        answers = {key: f"{value:d}\r" for key, value in flags.items()}
        answers |= dict.fromkeys(("id?", "*idn?"), "THORLABS SC10 VERSION emulated\r")
        answers |= {"mode?": f"{self._mode}\r", "ens": ""}
        if text == "ens":
            self._path.set_open(not (is_open or self.interlock))
        elif re.fullmatch("mode=[1-5]", text):
            self._mode, answers[text] = text[-1], ""
        unknown = "Command error CMD_NOT_DEFINED\r"
        self.reply(f"{text}\r{answers.get(text, unknown)}> ")


class DiconEmulator(Emulator):
    """A DiCon 1xN switch. The prompt after a reply is our own choice."""

    def __init__(self, path: SimulatedPath, outputs: int = 16) -> None:
        super().__init__()
        self._path, self._outputs = path, outputs

    def power_cycle(self) -> None:
        """Park."""
        self._path.select(0)

    def _obey(self, command: bytes) -> None:
        text = command.decode("latin-1").upper()
        answers = {"ID?": "DiCon Fiberoptics Inc,MS1xN,emulated", "CF?": f"1,{self._outputs}"}
        answers["I1?"] = str(self._path.read_selected())
        chosen = re.fullmatch(r"I1 (\d{1,3})|PK", text, re.ASCII)
        if text in answers:
            self.reply(f"\n{answers[text]}\r\n>")
        elif chosen and int(chosen[1] or 0) <= self._outputs:
            self._path.select(int(chosen[1] or 0))
