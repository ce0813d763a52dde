"""Heralding and post-selection: the outcomes that an experiment keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral

from lab_driver.errors import InputError

Outcome = tuple[int, ...]
Herald = Mapping[int, int]
Postselect = int | Mapping[tuple[int, ...], int]

# Below this a success is the rounding error of the permanents.
_NEVER = 1e-13


class Selection:
    """Conditions on the photons in the outputs, as `predict` describes them.

    Attributes
    ----------
    kept : tuple of int
        The outputs that key the outcomes.
    watched : tuple of int
        Those, and then the heralds.
    """

    def __init__(
        self, outputs: Sequence[int], herald: Herald | None, postselect: Postselect | None
    ) -> None:
        herald = herald or {}
        self.kept = tuple(port for port in outputs if port not in herald)
        self.watched = (*self.kept, *herald)
        if not isinstance(postselect, Mapping):
            postselect = {} if postselect is None else {self.kept: postselect}
        groups: dict[tuple[int, ...], int] = {(port,): count for port, count in herald.items()}
        for group, count in postselect.items():
            if not isinstance(group, tuple) or not set(group) <= set(self.kept):
                raise InputError("a post-selection takes groups of watched outputs, less heralds")
            groups[tuple(set(group))] = count
        if not all(isinstance(count, Integral) and count >= 0 for count in groups.values()):
            raise InputError("a herald or a post-selection needs a whole number of photons")
        self._conditions = [(list(map(self.watched.index, g)), n) for g, n in groups.items()]

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def apply(self, chances: Mapping[Outcome, float]) -> tuple[dict[Outcome, float], float]:
        """Return the outcomes' chances given that the conditions hold, and the chance of that."""
        passed = {
            outcome[: len(self.kept)]: chance
            for outcome, chance in chances.items()
            if all(sum(outcome[k] for k in places) == count for places, count in self._conditions)
        }
        success = sum(passed.values())
        if success <= _NEVER * max(chances.values()):
            return {}, 0.0
        return {outcome: chance / success for outcome, chance in passed.items()}, success
