import pytest
from benches import QUICK, quick_bench
from documents import Collector

from lab_driver import plans
from lab_driver.bench import Bench
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording

pytestmark = pytest.mark.stack


def test_an_ophyd_async_motor_serves_as_the_delay_stage(RE):
    from ophyd_async.core import init_devices
    from ophyd_async.sim import SimMotor

    with init_devices():
        delay = SimMotor(instant=True, units="fs")
    documents = Collector()
    with Bench(quick_bench()) as bench:

        def move_the_table(reading):
            bench.table.stage_delay_fs[0] = reading["delay"]["value"]

        def plan():
            delay.user_readback.subscribe_reading(move_the_table)
            yield from plans.characterize_two_photon(
                bench.counter, delay, bench.router, bench.spectrometer, **QUICK
            )

        RE(plan(), documents)
    documents.validate()
    result = Recording.replay(documents).analyze(bootstrap=0)
    assert frobenius_error(result.unitary, bench.table.unitary) < 0.03
