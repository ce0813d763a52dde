"""Benches for tests: simulated ones, and real drivers with an emulator behind each wire."""
