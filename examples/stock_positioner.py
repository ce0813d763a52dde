"""Any Ophyd positioner in femtoseconds serves as the delay stage."""

from bluesky import RunEngine
from ophyd import SoftPositioner

from lab_driver.bench import Bench, simulated_bench
from lab_driver.optics import frobenius_error
from lab_driver.plans import characterize_two_photon
from lab_driver.runs import Recording

with Bench(simulated_bench(3)) as bench:
    delay = SoftPositioner(name="delay", egu="fs", limits=(-20_000, 20_000), init_pos=0.0)
    # A real motor moves a mirror. This one has to tell the virtual table.
    delay.subscribe(lambda value, **_: bench.table.stage_delay_fs.put(0, value))

    recording = Recording()
    plan = characterize_two_photon(
        bench.counter, delay, bench.router, bench.spectrometer, points=15
    )
    RunEngine()(plan, recording)

    error = frobenius_error(recording.analyze().unitary, bench.table.unitary)
    print(f"error: {error:.2g}")
    assert error < 0.02
