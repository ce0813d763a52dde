"""Calculating in the middle of a plan."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

import bluesky.plan_stubs as bps
from bluesky.utils import MsgGenerator

from lab_driver._parallel import in_background

T = TypeVar("T")


def compute(work: Callable[[], T]) -> MsgGenerator[T]:
    """Return what a long calculation gives. It runs on a thread, so the run can pause and abort."""
    future = in_background(work, "fit")

    async def finished() -> None:
        while not future.done():
            await asyncio.sleep(0.005)

    yield from bps.wait_for([finished])
    return future.result()
