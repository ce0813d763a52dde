"""A characterization over emulated wires, with random faults, killed at random and resumed."""

import multiprocessing
import os
import resource
import signal
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lab_driver.bench import EmulatedBench, characterize, wired_bench
from lab_driver.errors import LabDriverError
from lab_driver.formats import load_result
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording, read_documents

HANG_S = 120
BLOWS = ("SIGKILL", "SIGINT", "full disk", "pulled cable", "dark source")


def content(seed):
    bench = wired_bench(
        3,
        simulation={"seed": seed, "zero_spread_fs": 100},
        measurement={"calibrate": False, "repetitions": 2, "points": 11, "search_range_fs": 1000},
        analysis={"bootstrap": 0},
    )
    bench["stages"] = [[*bench["stages"], {"driver": "esp300", "resource": "COM99"}][seed % 3]]
    parts = [path[kind] for path in bench["router"]["sources"] for kind in ("switch", "shutter")]
    for instrument in (*bench["stages"], bench["counter"], bench["spectrometer"], *parts):
        instrument["timeout_s"] = 0.25
    bench["stages"][0] |= {"stall_s": 0.2, "move_timeout_s": 1.0}
    return bench


def acquire(bench, folder, pipe, most_bytes):
    """Acknowledge each event once the store has returned."""
    warnings.simplefilter("ignore")
    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    resume = (Path(folder) / "run.json").exists()
    callbacks = [lambda name, document: name == "event" and pipe.send(document["uid"])]
    try:
        characterize(bench, folder, resume=resume, callbacks=callbacks)
    except (LabDriverError, OSError, KeyboardInterrupt):
        os._exit(1)
    os._exit(0)


def one_part(served, folder, rng, blow):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["soak_run", "lab_driver.report._html", "lab_driver.devices.drivers._aq6370"]
    )
    ours, theirs = context.Pipe(duplex=False)
    most_bytes = int(rng.integers(12_000, 150_000)) * (blow == "full disk")
    child = context.Process(target=acquire, args=(served.content, folder, theirs, most_bytes))
    child.start()
    theirs.close()
    acknowledged, due = [], rng.integers(1, 30)
    victim = served.emulators[rng.choice(["stage1", "counter"])]
    try:
        while True:
            assert ours.poll(HANG_S), "the run hangs"
            acknowledged.append(ours.recv())
            if len(acknowledged) == due:
                time.sleep(rng.uniform(0, 0.03))
                if blow in ("SIGKILL", "SIGINT"):
                    os.kill(child.pid, getattr(signal, blow))
                elif blow == "pulled cable":
                    victim.inject("unplug")
                elif blow == "dark source":
                    served.table.source_power[:] = 0
    except EOFError:
        child.join(HANG_S)
    finally:
        child.kill()
    victim.inject("unplug", times=0)
    victim.replug()
    served.table.source_power[:] = 1
    return acknowledged, child.exitcode == 0


def soak(seed):
    """Return what struck, the number of parts, and the true error over the error bars."""
    rng, acknowledged = np.random.default_rng(seed), []
    with EmulatedBench(content(seed)) as served, tempfile.TemporaryDirectory() as folder:
        for name in rng.choice([*served.emulators, "stage1", "stage1", "counter"], 4):
            emulator = served.emulators[name]
            emulator.late_s = 0.35
            fault = rng.choice([fault for fault in emulator.FAULTS if fault != "unplug"])
            emulator.inject(
                str(fault), after=int(rng.integers(2 if name == "spectrometer" else 25))
            )
        blows, parts, done = rng.choice(BLOWS, rng.integers(1, 3)).tolist(), 0, False
        while not done:
            assert parts < 10, "the run does not finish"
            uids, done = one_part(served, folder, rng, blows[parts] if parts < len(blows) else None)
            acknowledged, parts = acknowledged + uids, parts + 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            documents = list(read_documents(folder))
        stored = Counter(document["uid"] for name, document in documents if name == "event")
        assert all(stored[uid] == 1 for uid in acknowledged), "an acknowledged point is lost"
        keys = Counter(point.key for point in Recording.replay(documents).points)
        assert max(keys.values()) == 1, "a point is counted twice"
        result = load_result(folder)
        struck = sum((each.struck for each in served.emulators.values()), Counter(blows[:parts]))
        error = frobenius_error(result.unitary, served.table.unitary)
        return struck, parts, error / result.error, result.model_fits
