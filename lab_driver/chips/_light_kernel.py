"""The light of many readings through the layers of a `Network`, and gradients back.

A complex array is held as a real one whose first axis has the real and the imaginary part. The
last axis runs over the readings, so that the loops are vectorized. A row of ``slots`` is a layer,
mode, angle and sign. A row of ``entries`` is the layer, row and column of one of the ``values`` in
the layers' fixed matrices. Both are sorted by layer.
"""

import numpy as np

from lab_driver._compiled import compiled
from lab_driver.chips._network import Array

_compiled = compiled(nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)


@_compiled
def forward(slots: Array, entries: Array, values: Array, turns: Array, light: Array) -> None:
    """Fill ``light`` (2, layers + 1, modes, readings), which is 0 beyond its first layer.

    Each layer is left with its light just after its phases, whose factors are ``turns``.
    """
    count, slot, entry = light.shape[3], 0, 0
    for layer in range(light.shape[1] - 1):
        while slot < len(slots) and slots[slot, 0] == layer:
            mode, angle, sign = slots[slot, 1], slots[slot, 2], np.float32(slots[slot, 3])
            for n in range(count):
                cosine, sine = turns[0, angle, n], sign * turns[1, angle, n]
                re, im = light[0, layer, mode, n], light[1, layer, mode, n]
                light[0, layer, mode, n] = cosine * re - sine * im
                light[1, layer, mode, n] = cosine * im + sine * re
            slot += 1
        while entry < len(entries) and entries[entry, 0] == layer:
            row, column = entries[entry, 1], entries[entry, 2]
            a, b = values[0, entry], values[1, entry]
            for n in range(count):
                re, im = light[0, layer, column, n], light[1, layer, column, n]
                light[0, layer + 1, row, n] += a * re - b * im
                light[1, layer + 1, row, n] += a * im + b * re
            entry += 1


@_compiled
def backward(
    slots: Array,
    entries: Array,
    values: Array,
    turns: Array,
    light: Array,
    pulls: Array,
    by_angle: Array,
    by_value: Array,
    squared: bool,
) -> None:
    """Add to the gradients by each reading's angles, and by the values.

    ``pulls`` (2, 2, modes, readings) is work space, with the gradient by the amplitudes at the
    outputs in ``pulls[:, 0]``. With ``squared``, ``by_value[0]`` gets the variances instead.
    """
    count, slot, entry, after = light.shape[3], len(slots) - 1, len(entries) - 1, 0
    for layer in range(light.shape[1] - 2, -1, -1):
        before = 1 - after
        for mode in range(light.shape[2]):
            for n in range(count):
                pulls[0, before, mode, n] = pulls[1, before, mode, n] = 0
        while entry >= 0 and entries[entry, 0] == layer:
            row, column = entries[entry, 1], entries[entry, 2]
            a, b = values[0, entry], values[1, entry]
            for n in range(count):
                re, im = pulls[0, after, row, n], pulls[1, after, row, n]
                pulls[0, before, column, n] += a * re + b * im
                pulls[1, before, column, n] += a * im - b * re
            real = imaginary = np.float32(0)
            for n in range(count):
                re, im = pulls[0, after, row, n], pulls[1, after, row, n]
                x, y = light[0, layer, column, n], light[1, layer, column, n]
                one, other = re * x + im * y, im * x - re * y
                real += (one * one + other * other) * np.float32(0.5) if squared else one
                imaginary += other
            by_value[0, entry] += real
            by_value[1, entry] += imaginary
            entry -= 1
        while slot >= 0 and slots[slot, 0] == layer:
            mode, angle, sign = slots[slot, 1], slots[slot, 2], np.float32(slots[slot, 3])
            for n in range(count):
                re, im = pulls[0, before, mode, n], pulls[1, before, mode, n]
                x, y = light[0, layer, mode, n], light[1, layer, mode, n]
                by_angle[angle, n] += sign * (im * x - re * y)
            for n in range(count):
                re, im = pulls[0, before, mode, n], pulls[1, before, mode, n]
                cosine, sine = turns[0, angle, n], sign * turns[1, angle, n]
                pulls[0, before, mode, n] = cosine * re + sine * im
                pulls[1, before, mode, n] = cosine * im - sine * re
            slot -= 1
        after = before
