"""Run folders written a document at a time, from the stored sample, with no RunEngine."""

import shutil
import time
from pathlib import Path

from lab_driver.runs import RunStore, read_documents

SAMPLE = Path(__file__).parents[1] / "samples" / "run-1"
DOCUMENTS = list(read_documents(SAMPLE))
FIRST_SCAN = next(
    n for n, (_, d) in enumerate(DOCUMENTS) if d.get("data", {}).get("step") == "scan"
)


def finished_run(folder):
    return Path(shutil.copytree(SAMPLE, folder, copy_function=shutil.copyfile))


class Replay:
    """A run in progress. Resumed, it opens with the start and the descriptor again."""

    def __init__(self, folder, done=0):
        self.store = RunStore(folder, resume=bool(done), about={"job": {"protocol": "two-photon"}})
        self.done = done
        for name, document in DOCUMENTS[: 2 * bool(done)]:
            self.store(name, document)

    def until(self, end):
        for name, document in DOCUMENTS[self.done : end]:
            self.store(name, document | {"time": time.time()})
        self.done = end

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.store.close()
