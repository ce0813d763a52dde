import subprocess
import sys

import pytest

SCRIPT = """
import sys
from lab_driver.simulators.emulators import make_emulator

emulator = make_emulator({model!r})
before = set(sys.modules)
emulator.{work}
print(sorted({{name.partition(".")[0] for name in set(sys.modules) - before}}))
"""


@pytest.mark.parametrize(
    ("model", "work"), [("tdc1", "_count(0.1)"), ("aq6370", "_spectrometer.acquire(0.1)")]
)
def test_an_emulator_imports_nothing_while_its_client_waits(model, work):
    script = SCRIPT.format(model=model, work=work)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
