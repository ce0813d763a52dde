"""The jobs of the soak test: each one's bench, how it is run, and how its outcome is judged."""

import importlib
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from benches import programmable_bench
from student import by_hand, careless

from lab_driver import bench as jobs
from lab_driver import report
from lab_driver.formats import load_calibration, load_result
from lab_driver.optics import frobenius_error, haar_unitary
from lab_driver.simulators import OpticalTable

JOBS = ("characterize", "by hand", "calibrate", "characterize a chip", "refine", "three-photon")
SHORT = {"calibrate": False, "repetitions": 2, "points": 11, "search_range_fs": 1000}
READINGS, REPORT_EVERY = 100, 11


def is_wired(job):
    return job not in ("by hand", "three-photon")


def content(job, seed):
    simulation = {"seed": seed, "zero_spread_fs": 100}
    sections = {"simulation": simulation, "measurement": SHORT, "analysis": {"bootstrap": 0}}
    if not is_wired(job):
        return jobs.simulated_bench(3, **sections, scattershot={"search_range_fs": 1000})
    bench = jobs.wired_bench(3 if job == "characterize" else 2, **sections)
    stages = [*bench["stages"], {"driver": "esp300", "resource": "COM99"}]
    bench["stages"] = [stages[seed // len(JOBS) % 3] | {"stall_s": 0.2, "move_timeout_s": 1.0}]
    if job != "characterize":
        chip = programmable_bench(2, "clements")
        chip["programming"]["heater"]["settle_s"] = 0.0
        (bank,) = chip["heaters"]
        bench["heaters"] = {bank: {"driver": "q8iv", "resource": "COM98"}}
        bench["programming"] = chip["programming"]
        bench["simulation"]["static_phase_error_rad"] = 0.2 * (job == "refine")
    parts = [path[kind] for path in bench["router"]["sources"] for kind in ("switch", "shutter")]
    parts += [*bench["stages"], bench["counter"], bench["spectrometer"]]
    for instrument in (*parts, *bench.get("heaters", {}).values()):
        instrument |= {"timeout_s": 0.25, "reconnect_s": 1.0}
    return bench


def economize(seed):
    """Spare this process the work that has no bearing on how a job survives."""
    learning = importlib.import_module("lab_driver.bench._jobs.learn")
    learning.learn_chip = partial(learning.learn_chip, readings=READINGS)
    if seed % REPORT_EVERY:
        report.write_report = report.write_chip_report = lambda _, path, *more, **keys: path


def run(job, seed, bench, folder, **how):
    """Do the job, or go on with it, as its user would."""
    how["resume"] = (Path(folder) / "run.json").exists()
    how["salvage"] &= how["resume"]
    if job == "calibrate":
        jobs.calibrate(bench, folder, **how)
    elif job == "refine":
        jobs.program(bench, haar_unitary(2, seed), folder, refine=1, **how)
    elif job == "three-photon":
        jobs.measure_three_photons(bench, folder, points=3, dwell_s=300, **how)
    elif job == "by hand":
        with by_hand(bench, careless(3, seed))[0] as lab:
            jobs.characterize(lab, folder, **how)
    else:
        with jobs.Bench(bench) as lab, tempfile.TemporaryDirectory() as elsewhere:
            if job == "characterize a chip":
                jobs.program(lab, haar_unitary(2, seed), elsewhere)
            jobs.characterize(lab, folder, **how)


def judge(job, seed, bench, folder, table):
    """Return the true error over the error bars, if it has any, and whether the counts fit."""
    truth = table.unitary if table else OpticalTable(3, seed=seed).unitary
    if job == "calibrate":
        found = load_calibration(max(Path(folder).glob("calibration*.json"), key=len_and_name))
        # These heaters are just as the bench file says.
        law = bench["programming"]["heater"]
        slope = found.heaters["c1_theta"]["slope_rad_per_mw"] / law["slope_rad_per_mw"]
        assert abs(slope - 1) < 0.02, "the calibration is wrong"
        return np.nan, True
    if job == "three-photon":
        return np.nan, jobs.compare_three_photons(folder, truth)[0].model_fits
    result = load_result(max(Path(folder).glob("verify-*")) if job == "refine" else folder)
    return frobenius_error(result.unitary, truth) / result.error, result.model_fits


def len_and_name(path):
    return len(path.name), path.name
