"""Which loss is inside a chip, and which is its ports'."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from lab_driver._types import Floats
from lab_driver.chips._layout import ChipLayout
from lab_driver.chips._network import Values

_RELUCTANCE_OF_COMMON_LOSS = 0.2


def least_inner_loss(layout: ChipLayout, point: Values) -> dict[str, Floats]:
    """Return the coordinates that predict the same shares with the most even loss inside.

    Loss common to a splitter's inputs may as well be at its outputs, and so on to a port. The fit
    finds its way along those moves only slowly, so they are made in closed form.
    """
    parts = layout.all_parts
    if not layout.textbook and any(p.kind in ("mixer", "qwp", "hwp") or p.modes[2:] for p in parts):
        return dict(point)
    couplers = [part.name for part in parts if part.kind in ("splitter", "qwp", "hwp")]
    rows = {name: row for row, name in enumerate(couplers)}
    # Guide 2 s + k leaves output k of coupler s, and ends at a splitter or at a port.
    ends: dict[int, int] = {}
    guides: list[int | None] = [None] * layout.modes
    for part in parts:
        if part.kind == "crossing":
            upper, lower = part.modes
            guides[upper], guides[lower] = guides[lower], guides[upper]
        elif part.kind == "splitter":
            for place, mode in enumerate(part.modes):
                if (guide := guides[mode]) is not None:
                    ends[guide] = rows[part.name]
                guides[mode] = 2 * rows[part.name] + 2 * place // len(part.modes)
    lit = [mode for mode, guide in enumerate(guides) if guide is not None]
    ports = [ends.setdefault(guides[mode] or 0, len(couplers) + mode) for mode in lit]
    if not ends:
        return dict(point)
    own, count = np.array(list(ends)), len(ends)
    common = len(couplers) + layout.modes
    columns = np.concatenate([list(ends.values()), own // 2, np.full(count + 1, common)])
    signs = np.concatenate([np.repeat([1.0, -1.0, -1.0], count), [_RELUCTANCE_OF_COMMON_LOSS]])
    moves = coo_array((signs, (np.append(np.tile(np.arange(count), 3), count), columns))).tocsr()
    loss, gain = point["loss"].flatten(), point["gain"].copy()
    now = np.append(loss[own], _RELUCTANCE_OF_COMMON_LOSS * point["common_loss"])
    shift = lsqr(moves, -now, atol=1e-8, btol=1e-8)[0]
    loss[own] += (moves @ shift)[:-1]
    gain[lit] += 2 * shift[ports]
    found = {"loss": loss.reshape(-1, 2), "common_loss": point["common_loss"] + shift[common]}
    return {**point, **found, "gain": gain}
