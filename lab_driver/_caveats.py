"""What must be said wherever a result goes. ``name`` is what the user knows the result by."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from lab_driver.errors import LabDriverWarning

_ROUNDING = 1e-9
_UNFIT = "the model does not fit: "


def is_result(given: object) -> bool:
    """Return whether this is a characterization's result, and not a bare matrix."""
    return hasattr(given, "model_fits")


def ports_in_words(ports: Iterable[int]) -> str:
    """Return ports as users count them: "1 to 4", or "1, 2, 5"."""
    numbers = [port + 1 for port in ports]
    if len(numbers) > 2 and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return f"{numbers[0]} to {numbers[-1]}"
    return ", ".join(map(str, numbers))


def part_in_words(result: Any) -> str:
    """Return which ports a result holds."""
    return f"inputs {ports_in_words(result.inputs)} and outputs {ports_in_words(result.outputs)}"


def unfit(given: Any, name: object = "the result") -> list[str]:
    """Return the warning of a result that does not fit, and nothing for anything else."""
    if not is_result(given) or given.model_fits:
        return []
    cause = "".join(f": {each.removeprefix(_UNFIT)}" for each in given.warnings[:1])
    return [f"{name} does not fit its counts, and should not be used{cause}"]


def lossy_inside(result: Any, name: object) -> list[str]:
    """Return the warning that a lossy result's unitary is used in place of its matrix."""
    distance = np.linalg.norm(result.matrix - result.unitary)
    message = (
        f"{name} is lossy inside: using the nearest unitary, "
        f"at a Frobenius distance of {distance:.2g}"
    )
    return [message] if distance > _ROUNDING else []


def warn_all(messages: Iterable[str]) -> None:
    """Issue warnings on behalf of the caller's caller."""
    for message in messages:
        warnings.warn(message, LabDriverWarning, stacklevel=3)
