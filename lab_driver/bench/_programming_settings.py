"""The ``[programming]`` section of a bench file."""

from lab_driver._settings import Section


class ProgrammingSettings(Section):
    """Which actuator sets which element."""
