"""How every job ends: the bench at rest, the data safe, and both said."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Literal
from weakref import WeakSet

from lab_driver.bench._assembly.bench import Bench
from lab_driver.bench._jobs.safe_state import make_safe
from lab_driver.bench._jobs.signals import console_close_as_interruption, on_interruption
from lab_driver.errors import InputError, LabDriverError, RunError
from lab_driver.runs import RunStore
from lab_driver.runs._internal import log_files

HeatersOff = Literal["never", "on failure", "always"]

STATE_LOG = logging.getLogger("lab_driver.bench.state")
_in_a_job: WeakSet[Bench] = WeakSet()


def _interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def ending_safely(
    bench: Bench,
    store: RunStore | None,
    heaters_off: HeatersOff = "never",
    *,
    aligning: bool = False,
) -> Iterator[None]:
    """Leave the bench safe however the block ends. No axis is moved for that.

    The state is added to the error, or else logged at the level INFO. Of nested blocks, the
    outermost does this. A job of ``aligning`` cannot be resumed, and if it ends well it leaves the
    light on, for the next step.
    """
    if bench in _in_a_job:
        yield
        return
    failure: BaseException | None = None
    with console_close_as_interruption(), ExitStack() as undo:
        _in_a_job.add(bench)
        undo.callback(_in_a_job.discard, bench)
        # From here on, a second Ctrl-C cannot cut the tidying short.
        undo.enter_context(on_interruption(lambda: None))
        try:
            with on_interruption(_interrupt):
                yield
        except BaseException as error:
            failure = error
        if aligning and failure is None:
            return
        cool = heaters_off == "always" or (heaters_off == "on failure" and failure is not None)
        state = str(make_safe(bench, bench.in_use(), heaters_off=cool))
        if failure is None:
            STATE_LOG.info(state)
            return
        raise _explained(failure, state, store, not aligning) from None


def _explained(
    failure: BaseException, state: str, store: RunStore | None, resumes: bool
) -> BaseException:
    if isinstance(failure, KeyboardInterrupt):
        failure = RunError("interrupted")
    try:
        if store:
            store.check_in_place()
    except RunError as moved:
        failure = moved
    if not isinstance(failure, LabDriverError):
        failure.add_note(state)
        return failure
    lines = [str(failure), state]
    if store and not isinstance(failure, InputError) and log_files(store.folder):
        advice = f"; go on with --out {store.folder} --resume" if resumes else f" in {store.folder}"
        lines.append(f"the data so far are kept{advice}")
    failure.args = ("\n".join(lines),)
    return failure
