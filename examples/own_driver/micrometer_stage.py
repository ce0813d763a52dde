"""A driver from another package. Put your controller's calls where this one keeps a number."""

from lab_driver.devices.drivers import DriverSpec, Identity, Settings


class MicrometerSettings(Settings):
    travel_mm: float = 25.0


class Micrometer:
    def __init__(self, name, travel_mm=25.0):
        self.name, self._travel_mm, self._position_mm = name, travel_mm, 0.0

    def identify(self):
        return Identity("micrometer")

    def read_position(self):
        return self._position_mm

    def read_limits(self):
        return 0.0, self._travel_mm

    def read_speed(self):
        return 1.0

    def read_state(self):
        return "ready"

    def move_to(self, target, cancel=None):
        self._position_mm = target
        return self._position_mm

    def close(self):
        pass


SPEC = DriverSpec(kinds=("stage",), settings=MicrometerSettings, open=Micrometer)
