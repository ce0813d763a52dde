"""The jobs on a programmable interferometer: set it, verify it, refine it and calibrate it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._caveats import part_in_words, unfit, warn_all
from lab_driver._types import Progress
from lab_driver.bench._assembly.bench import Bench, opened
from lab_driver.bench._assembly.file import BenchLike
from lab_driver.bench._jobs.characterize import (
    after_setting_plates,
    measure,
    require_whole_wiring,
    run_into,
    running,
)
from lab_driver.bench._jobs.dry_run import rehearse
from lab_driver.bench._jobs.engine import Callback, run_plan
from lab_driver.bench._jobs.run_folder import job_to_resume
from lab_driver.decomposition import Calibration, Circuit, Layout, decompose
from lab_driver.decomposition._internal import Refiner
from lab_driver.errors import InputError
from lab_driver.formats import save_calibration
from lab_driver.formats._internal import PathLike, matrix_to_json, to_json, unused_paths
from lab_driver.offline import Outcome
from lab_driver.offline._internal import analyze_recording
from lab_driver.plans import calibrate_actuators, set_elements
from lab_driver.plans._internal import checked_moves
from lab_driver.runs import Recording, read_documents
from lab_driver.runs._internal import is_run

_LEAST_REPLICATES = 200


class Move(NamedTuple):
    """What one actuator is asked to do. ``voltage_v`` is None for a waveplate."""

    element: str
    actuator: str
    start: float
    target: float
    unit: str
    voltage_v: float | None


@dataclass(frozen=True, eq=False)
class Verification:
    """The matrix that some settings gave, and its fidelity to the target with a 95 % interval."""

    settings: dict[str, float]
    outcome: Outcome
    fidelity: float
    interval: tuple[float, float]

    @property
    def agrees(self) -> bool:
        """Whether the target lies within the error bars."""
        return self.interval[1] >= 1


@dataclass(eq=False)
class Programmed:
    """What `program` did.

    Attributes
    ----------
    moves : list of Move
        From where the actuators stood to the first settings.
    settings : dict
        What the bench is left at, by element.
    run : Path or None
        None after a dry run.
    verifications : list of Verification
        One for the first settings, and one for each round of refinement.
    """

    circuit: Circuit
    moves: list[Move]
    settings: dict[str, float]
    run: Path | None = None
    verifications: list[Verification] = field(default_factory=list)


def _layout(bench: Bench) -> Layout:
    if bench.config.programming is None:
        raise InputError(
            f"{bench.config.origin}: has no [programming]; `init --programmable` writes an example"
        )
    return bench.config.programming.layout(bench.config.modes)


def program(
    bench: Bench | BenchLike,
    unitary: ArrayLike,
    out: PathLike | None = None,
    *,
    dry_run: bool = False,
    verify: bool = False,
    refine: int = 0,
    resume: bool = False,
    salvage: bool = False,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
) -> Programmed:
    """Make a bench's interferometer perform a unitary.

    If that fails or is interrupted, the heaters are turned off.

    Parameters
    ----------
    bench : path, mapping or Bench
        A Bench is left open, and its protocol is the one that verifies.
    unitary : array_like
    out : path, optional
        The run folder. Each verification gets a folder in it.
    dry_run : bool
        Check the settings and list the moves, but make none.
    verify : bool
        Characterize what was set.
    refine : int
        The most rounds of correcting and verifying again. They end once the target is within the
        error bars.
    resume : bool
        Go on with the run in ``out``: rounds that were finished are not measured again.
    salvage, callbacks, progress
        As for `characterize`.
    """
    callbacks, before = list(callbacks), job_to_resume(out, resume, "program")
    verify, refine = verify or before.get("verify", False), refine or before.get("refine", 0)
    with opened(bench) as lab:
        layout = _layout(lab)
        if np.shape(unitary) != (layout.modes, layout.modes):
            raise InputError(
                f"{lab.config.origin}: has {layout.modes} modes, and the matrix has the shape "
                f"{np.shape(unitary)}"
            )
        circuit = decompose(unitary, layout.scheme, layout.internal_modes)
        actuators, wanted = lab.actuators, circuit.settings
        settings = {name: wanted[name] for name in actuators}
        targets = checked_moves(list(actuators.values()), list(settings.values()))
        done = Programmed(
            circuit, [_move(n, d, targets[d]) for n, d in actuators.items()], settings
        )
        if verify or refine:
            rehearse(lab)
        if dry_run:
            return done
        job: dict[str, Any] = {"target": matrix_to_json(circuit.unitary), "laws": _laws(actuators)}
        _refuse_another_job(out, before, to_json(job | {"protocol": lab.protocol}))
        job |= {"protocol": lab.protocol, "verify": verify, "refine": refine}
        how = {"resume": resume, "salvage": salvage, "job": job, "label": "program"}
        with running(lab, out, "on failure", **how) as store:
            done.run, applied = store.folder, dict[str, float]()

            def apply() -> None:
                if applied != done.settings:
                    values = list(done.settings.values())
                    plan = set_elements(list(actuators.values()), values, md=lab.metadata)
                    run_plan(plan, [store, *callbacks])
                    applied.update(done.settings)

            refiner, seen = None, done.verifications
            while (verify or refine) and len(seen) <= refine and not (seen and seen[-1].agrees):
                if seen:
                    result = seen[-1].outcome.result
                    if result.unitary is None or not result.model_fits:
                        cause = unfit(result) or [f"the result holds only {part_in_words(result)}"]
                        warn_all([f"the settings are not refined further, since {cause[0]}"])
                        break
                    refiner = refiner or Refiner(layout, circuit.unitary, result.internal)
                    done.settings = refiner.correct(
                        done.settings, result.unitary, result.replicates
                    )
                folder = store.folder / f"verify-{len(seen)}"
                if not _is_finished(folder):
                    apply()
                seen.append(_verify(lab, done, folder, callbacks, progress))
            best = max(seen, key=lambda each: each.fidelity, default=None)
            if best and best.interval[0] > seen[-1].interval[1]:
                done.settings = best.settings
            apply()
        return done


def _laws(actuators: dict[str, Any]) -> dict[str, list[float]]:
    """Return what turns each setting into a drive, which a calibration changes."""
    keys = ("offset_rad", "slope_rad_per_mw", "zero_deg")
    return {
        name: [getattr(actuator, key).get() for key in keys if hasattr(actuator, key)]
        for name, actuator in actuators.items()
    }


def _refuse_another_job(out: PathLike | None, before: dict[str, Any], now: dict[str, Any]) -> None:
    for key, what in (("target", "matrix"), ("laws", "calibration"), ("protocol", "protocol")):
        if before.get(key, now[key]) != now[key]:
            raise InputError(f"{out}: was begun with another {what}; give the same one to resume")


def _is_finished(folder: Path) -> bool:
    return (folder / "report.html").is_file()


def _move(element: str, actuator: Any, target: float) -> Move:
    volts = actuator.voltage_for(target) if actuator.egu == "rad" else None
    return Move(element, actuator.name, actuator.position, target, actuator.egu, volts)


def _verify(
    bench: Bench,
    done: Programmed,
    folder: Path,
    callbacks: list[Callback],
    progress: Progress | None,
) -> Verification:
    bootstrap = max(bench.config.analysis.bootstrap or 0, _LEAST_REPLICATES)
    if _is_finished(folder):
        recording = Recording.replay(read_documents(folder), bench.procedure.sorting)
        outcome = analyze_recording(recording, folder, out=None, bootstrap=bootstrap)
        outcome = replace(outcome, report=folder / "report.html")
    else:
        outcome = measure(
            bench,
            folder,
            resume=is_run(folder),
            callbacks=callbacks,
            progress=progress,
            bootstrap=bootstrap,
        )
    fidelity, *interval = outcome.result.fidelity(done.circuit.unitary)
    return Verification(done.settings, outcome, fidelity, (interval[0], interval[1]))


def calibrate(
    bench: Bench | BenchLike,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    salvage: bool = False,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
) -> tuple[Calibration, Path]:
    """Calibrate a bench's actuators, and return the calibration and its file in the run folder.

    The heaters are off afterwards, however it ends. The arguments are as for `characterize`.
    """
    before = job_to_resume(out, resume, "calibrate")
    with opened(bench) as lab:
        layout, actuators = _layout(lab), lab.actuators
        if lab.router is None or lab.procedure.sorting.heralded:
            raise InputError(f"{lab.config.origin}: calibrating needs a [router] that is not fixed")
        require_whole_wiring(lab, "calibrating")
        by_power = lab.config.measurement.singles == "power" or not lab.config.counter
        detector = lab.power_meter if by_power and lab.config.power_meters else lab.counter
        job = to_json({"laws": _laws(actuators)})
        _refuse_another_job(out, before, job | {"target": None, "protocol": None})
        how = {"resume": resume, "salvage": salvage, "job": job, "label": "calibration"}
        with running(lab, out, "always", **how) as store:
            plan = calibrate_actuators(
                detector,  # type: ignore[arg-type]
                lab.router,
                list(actuators.values()),
                list(actuators),
                layout.scheme,
                internal_modes=layout.internal_modes,
                dwell_s=lab.config.measurement.singles_s,
                resume_from=str(store.folder),
                md=lab.metadata,
            )
            calibration = run_into(store, lab, after_setting_plates(lab, plan), callbacks, progress)
            (path,) = unused_paths(store.folder, "calibration.json")
            return calibration, save_calibration(calibration, path)
