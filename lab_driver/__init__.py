"""Characterize, program and predict multi-port interferometers."""

__version__ = "0.1.0"
