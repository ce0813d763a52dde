"""Bluesky formats the whole stack for each stub, in case it is never iterated. Its top will do."""

import traceback
from functools import partial
from types import SimpleNamespace

import bluesky.utils


def shorten_stub_stacks():
    shorter = {"format_stack": partial(traceback.format_stack, limit=3)}
    bluesky.utils.traceback = SimpleNamespace(**vars(traceback) | shorter)
