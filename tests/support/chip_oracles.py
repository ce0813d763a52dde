"""Chips that the simulator does not have, multiplied out part by part."""

import numpy as np

from lab_driver.decomposition import Element, Layout
from lab_driver.optics import fidelity, haar_unitary

USUAL = {"max_power_mw": 100, "slope_rad_per_mw": 0.08}


def infidelities(chip, truth, count=5):
    """Return the true and the expected infidelity of blind settings for new Haar targets."""
    found = []
    for seed in range(count):
        settings = chip.settings(target := haar_unitary(chip.layout.modes, 1000 + seed))
        found.append(
            (1 - fidelity(truth.matrix(settings), target, lossy=True), 1 - settings.fidelity)
        )
    return np.transpose(found)


class Oracle:
    def measure(self, drive, input):
        light = np.abs(self.matrix(drive)[:, input]) ** 2
        return light * self.rng.normal(1, 0.005, len(light))


class PartsChip(Oracle):
    """Any splitters, phases and crossings. Every waveguide has a length of its own."""

    def __init__(self, layout, seed=0):
        self.layout, self.rng = layout, np.random.default_rng(seed)
        self.lengths = self.rng.uniform(0, 2 * np.pi, (len(layout.parts), layout.modes))
        self.errors = self.rng.normal(0, 0.02, len(layout.parts))

    def matrix(self, drive):
        matrix = np.eye(self.layout.modes, dtype=complex)
        for part, lengths, error in zip(self.layout.parts, self.lengths, self.errors, strict=True):
            rows, share = list(part.modes), part.reflectivity + error
            if part.kind == "phase":
                matrix[rows] *= np.exp(0.08j * (1 + error) * drive.get(part.name, 0))
            elif part.kind == "crossing":
                matrix[rows] = matrix[rows[::-1]]
            else:
                matrix[rows] = (
                    share**0.5 * matrix[rows] + 1j * (1 - share) ** 0.5 * matrix[rows[::-1]]
                )
            matrix *= np.exp(1j * lengths)[:, None]
        return matrix


class MixersChip(Oracle):
    def __init__(self, modes, seed=0):
        self.rng = np.random.default_rng(seed)
        self.first, self.last = haar_unitary(modes, self.rng), haar_unitary(modes, self.rng)
        self.slopes = 0.08 * 0.25 ** np.abs(np.arange(modes)[:, None] - np.arange(modes - 1))

    def matrix(self, drive):
        power = [drive[f"h{k + 1}"] for k in range(self.slopes.shape[1])]
        return self.last * np.exp(1j * self.slopes @ power) @ self.first


class BulkChip(Oracle):
    """Paths with polarization, whose plates have wrong zeros and retardances."""

    def __init__(self, modes, zero_error_deg, seed=0):
        self.layout, self.rng = Layout("spatial-internal", modes, 2), np.random.default_rng(seed)
        self.errors = {part.name: self.rng.normal(size=2) for part in self.layout.parts}
        self.zero_error_deg = zero_error_deg

    def retardance(self, name, kind):
        return {"qwp": 0.25, "hwp": 0.5}[kind] * (1 + 0.02 * self.errors[name][1])

    def matrix(self, drive):
        matrix = np.eye(self.layout.modes, dtype=complex)
        for name, kind, path, fixed in self.layout.parts:
            error = self.errors[name][0]
            if kind in ("qwp", "hwp"):
                axis = np.radians(45 if fixed else drive[name] - self.zero_error_deg * error)
                turn = np.array([[np.cos(axis), -np.sin(axis)], [np.sin(axis), np.cos(axis)]])
                delays = np.exp(1j * np.pi * self.retardance(name, kind) * np.array([1, -1]))
                block = turn * delays @ turn.T
            else:
                block = Element(name, kind, path, 3 * error + 0.08 * drive.get(name, 0)).matrix(2)
            rows = slice(2 * path, 2 * path + len(block))
            matrix[rows] = block @ matrix[rows]
        return matrix
