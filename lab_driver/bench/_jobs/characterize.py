"""The main job: measure, store, analyse and report."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import bluesky.preprocessors as bpp
from bluesky.utils import MsgGenerator

from lab_driver._types import Matrix, Progress
from lab_driver.bench._assembly.bench import Bench, opened
from lab_driver.bench._assembly.config import Protocol
from lab_driver.bench._assembly.file import BenchLike
from lab_driver.bench._jobs.engine import Callback, run_plan
from lab_driver.bench._jobs.run_folder import open_run, stored_job
from lab_driver.errors import InputError, InstrumentError, RunError
from lab_driver.formats._internal import PathLike
from lab_driver.offline import Outcome
from lab_driver.offline._internal import analyze_recording
from lab_driver.plans._internal import require_positive
from lab_driver.runs import LiveAnalysis, Recording, RunStore, read_documents
from lab_driver.runs._internal import log_files


def characterize(
    bench: Bench | BenchLike,
    out: PathLike | None = None,
    *,
    protocol: Protocol | None = None,
    resume: bool = False,
    target_error: float | None = None,
    time_budget_s: float | None = None,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
) -> Outcome:
    """Measure a bench's interferometer, and write its run, result and report into one folder.

    Parameters
    ----------
    bench : path, mapping or Bench
        A Bench is left open.
    out : path, optional
        The run folder. By default it is a new one under ``lab-driver-runs``.
    protocol : {"two-photon", "scattershot"}, optional
        By default that of the Bench or of the resumed run, or else two-photon.
    resume : bool
        Go on with the run in ``out``.
    target_error, time_budget_s : float, optional
        They take the place of the bench file's.
    callbacks : iterable of callable
        Bluesky callbacks, which get each document after it is stored.
    progress : callable, optional
        Called as ``progress(label, done, total)``.
    """
    goals = {"target_error": target_error, "time_budget_s": time_budget_s}
    require_positive(**goals)
    before = stored_job(out) if resume and out else {}
    if before.get("protocol") == "three-photon":
        raise InputError(f"{out}: is a three-photon run, which the command three-photon resumes")
    goals = {key: given or before.get(key) for key, given in goals.items()}
    with opened(bench, protocol or before.get("protocol", "two-photon")) as lab:
        for place, wanted in ((out, before.get("protocol")), ("the call", protocol)):
            if wanted not in (None, lab.protocol):
                raise InputError(f"{place}: its protocol is {wanted}, and not {lab.protocol}")
        return measure(lab, out, resume=resume, goals=goals, callbacks=callbacks, progress=progress)


def protocol_plan(
    bench: Bench,
    folder: Path | None = None,
    target_error: float | None = None,
    time_budget_s: float | None = None,
) -> MsgGenerator[Any]:
    """Return the plan of the bench's protocol. It goes on from what the run ``folder`` holds."""
    require_parts(bench)
    config = bench.config
    common: dict[str, Any] = {
        "target_error": target_error or config.measurement.target_error,
        "time_budget_s": time_budget_s or config.measurement.time_budget_s,
        "analysis": config.analysis.model_dump(exclude_none=True),
        "resume_from": str(folder) if folder else None,
        "md": bench.metadata,
    }
    if bench.protocol == "scattershot":
        plan = _scattershot_plan(bench, folder, common)
    else:
        plan = _two_photon_plan(bench, common)
    at_rest = (*bench.rotators.values(), *bench.actuators.values())
    return bpp.baseline_wrapper(plan, list(dict.fromkeys(at_rest)))


def require_parts(bench: Bench) -> None:
    """Refuse a bench that lacks something that its protocol needs."""
    config, two_photon = bench.config, bench.protocol == "two-photon"
    for missing, part in (
        (config.counter is None, "a [counter]"),
        (not config.stages, "a delay stage under [[stages]]"),
        (not two_photon and len(config.stages) < 2, "two delay stages under [[stages]]"),
        (
            not two_photon and config.modes > 32,
            "a channel for each port and herald, and 64 at most",
        ),
        (config.router.driver == "fixed" and not bench.spectra, "sources.spectra, or a [router]"),
        (not (config.spectrometer or bench.spectra), "a [spectrometer], or sources.spectra"),
        (two_photon and config.router.driver == "fixed", "a [router] that is not fixed"),
    ):
        if missing:
            raise InputError(f"{config.origin}: the {bench.protocol} protocol needs {part}")


def _two_photon_plan(bench: Bench, common: Mapping[str, Any]) -> MsgGenerator[str]:
    from lab_driver.plans import characterize_two_photon

    settings = bench.config.measurement.model_dump() | dict(common)
    return characterize_two_photon(
        bench.counter,
        bench.stages[0],
        bench.router,  # type: ignore[arg-type]
        bench.spectrometer,
        spectra=bench.spectra,
        modes=bench.config.modes,
        **settings,
    )


def heralded_devices(bench: Bench, folder: Path | None) -> tuple[Any, Any, Any, Any, Any]:
    """Return the devices that the plans with heralded sources begin with."""
    if folder and bench.config.scattershot.keep_tags:
        bench.counter.raw_folder = folder / "tags"
    return bench.counter, bench.stages[0], bench.stages[1], bench.router, bench.spectrometer


def _scattershot_plan(
    bench: Bench, folder: Path | None, common: Mapping[str, Any]
) -> MsgGenerator[str]:
    from lab_driver.plans import characterize_scattershot

    settings = bench.config.scattershot
    devices = heralded_devices(bench, folder)
    return characterize_scattershot(
        *devices,
        spectra=bench.spectra,
        align_s=settings.align_s if settings.align else None,
        sweeps=settings.sweeps,
        dwell_s=settings.dwell_s,
        search_range_fs=settings.search_range_fs,
        **common,
    )


def run_into(
    store: RunStore,
    bench: Bench,
    plan: MsgGenerator[Any],
    callbacks: Iterable[Callback],
    progress: Progress | None,
) -> None:
    """Run a plan that can be resumed, and say how if it fails."""
    if bench.table and store.part > 1:
        bench.table.restart_noise(store.part)
    try:
        run_plan(plan, [store, *callbacks], progress=progress)
    except (InstrumentError, RunError) as error:
        kind = RunError if isinstance(error, RunError) else InstrumentError
        advice = f"the data so far are kept; go on with --out {store.folder} --resume"
        raise kind(f"{error}\n{advice}" if log_files(store.folder) else str(error)) from error


def measure(
    bench: Bench,
    out: PathLike | None,
    *,
    resume: bool = False,
    goals: Mapping[str, float | None] | None = None,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
    truth: Matrix | None = None,
    **analysis: Any,
) -> Outcome:
    """Run the bench's protocol into a run folder, and analyse what is stored there."""
    require_parts(bench)
    goals, callbacks = dict(goals or {}), list(callbacks)
    job = {"protocol": bench.protocol, **goals}
    with open_run(bench.config, out, resume=resume, job=job, label=bench.protocol) as store:
        folder = store.folder
        for live in (callback for callback in callbacks if isinstance(callback, LiveAnalysis)):
            live.recording = Recording.replay(read_documents(folder))
        run_into(store, bench, protocol_plan(bench, folder, **goals), callbacks, progress)
        # Reading the documents back makes this result the one that a later analysis gives.
        recording = Recording.replay(read_documents(folder))
        return analyze_recording(
            recording, folder, out=folder, truth=truth, progress=progress, **analysis
        )
