"""The ``lab-driver`` command."""

from lab_driver.cli._app import main

__all__ = ["main"]
