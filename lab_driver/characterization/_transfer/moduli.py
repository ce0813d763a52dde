"""The moduli to start from: out of the singles, or out of the wings of the scans."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._data.blocks import Block, Ports, mean_light

_STARTS = 12
_ROUNDS = 150


def singles_table(ports: Ports, singles: Sequence[Block]) -> Floats:
    """Return the light a second at each output (row) from each input; NaN where not counted."""
    table = np.full(ports.shape, np.nan)
    kind = "counts" if any(block.kind == "counts" for block in singles) else "powers"
    for column in range(len(ports.inputs)):
        if own := [b for b in singles if b.inputs[0] == column and b.kind == kind]:
            table[:, column] = mean_light(own, len(table))
    return table


def balance(table: Floats) -> tuple[Floats, Floats]:
    """Return |U|, by scaling the singles to be doubly stochastic, and the outputs' efficiencies.

    With fewer inputs than outputs nothing says how the rows should scale, and they are left.
    """
    missing, (outputs, inputs) = np.isnan(table), table.shape
    light = np.where(missing, 1.0 if missing.all() else np.nanmean(table), table)
    light = light.clip(1e-7 * light.mean() + 1e-300)
    rows = np.ones(outputs)
    columns = 1 / light.sum(axis=0)
    for done in range(60 * (inputs >= outputs)):
        before, rows = rows, 1 / (light @ columns)
        columns = outputs / inputs / (rows @ light)
        if done % 5 == 4 and np.abs(rows / before - 1).max() < 1e-7:
            break
    return np.sqrt(rows[:, None] * light * columns), rows.min() / rows


def from_wings(
    table: Floats, wings: Sequence[tuple[Block, Floats]], rng: np.random.Generator
) -> list[Floats]:
    """Return tables of singles that explain the scans' baselines, the best first.

    A scan alone fixes its two columns up to their exchange, so ``table`` gets a small say too.
    """
    rows, columns = table.shape
    counts, seen = np.zeros((2, len(wings), rows, rows))
    for own, there, (block, baseline) in zip(counts, seen, wings, strict=True):
        i, j = block.outputs.T
        own[i, j] = own[j, i] = baseline.clip(0)
        there[i, j] = there[j, i] = 1.0
    first, second = (np.eye(columns)[ports] for ports in np.array([b.inputs for b, _ in wings]).T)
    known = np.isfinite(table).T
    shares = np.nan_to_num(table.T).clip(0)
    shares = shares / shares.sum(axis=1, keepdims=True).clip(1e-300) + 0.02 * known / rows
    hint = shares * 1e-3 * counts.sum() / columns
    light = rng.exponential(size=(_STARTS, columns, rows))
    light[0] = np.where(known, shares * rows, light[0])
    for _ in range(_ROUNDS):
        a, b = first @ light, second @ light
        mean = a[..., None] * b[..., None, :]
        mean = (mean + mean.swapaxes(2, 3)) * seen
        scale = (counts.sum(axis=(1, 2)) / mean.sum(axis=(2, 3)))[..., None, None]
        ratio = counts / mean.clip(1e-300)
        hinted = hint.sum(axis=1) / (light * known).sum(axis=2).clip(1e-300)
        up, down = hint / light, hinted[..., None] * known + 1e-300
        for own, other in ((first, b), (second, a)):
            up = up + own.T @ (ratio @ other[..., None])[..., 0]
            down = down + own.T @ (scale * seen @ other[..., None])[..., 0]
        light = light * (up / down + 1e-9) ** 0.7
        light = (light / light.mean(axis=2, keepdims=True)).clip(1e-9)
    cost = -(counts * np.log((scale * mean).clip(1e-300))).sum(axis=(1, 2, 3)) / 2
    cost -= (hint * np.log(light / (light * known).sum(axis=2, keepdims=True).clip(1e-300))).sum(
        axis=(1, 2)
    )
    found: list[Floats] = []
    for number in np.argsort(cost):
        near = cost[number] < cost.min() + 50 + 2e-3 * counts.sum()
        if near and all(np.abs(np.sqrt(light[number].T) - np.sqrt(f)).max() > 0.3 for f in found):
            found.append(light[number].T)
    return found[:3]
