"""The waveplates of the engine, of the plans and of the virtual table, against pypolar's."""

import numpy as np
import pytest

from lab_driver.bench import Bench, simulated_bench
from lab_driver.characterization import Plate
from lab_driver.plans._schedule import singles_states

pytestmark = pytest.mark.outside
RETARDANCE = {"hwp": np.pi, "qwp": np.pi / 2}


def test_a_plate_is_pypolar_s_retarder():
    from pypolar import jones

    for retardance, angle in np.random.default_rng(0).uniform(0, 2 * np.pi, (100, 2)):
        ours = Plate("plate", retardance, angle).jones * np.exp(0.5j * retardance)
        np.testing.assert_allclose(ours, jones.op_retarder(angle, retardance), atol=1e-14)


@pytest.mark.parametrize("outer", ["qwp", "hwp"])
def test_the_table_s_light_is_that_of_pypolar_s_elements(outer):
    from benches import with_plates
    from pypolar import jones

    flaws = {"plate_zero_error_deg": 3.0, "retardance_error": 0.05, "polarizer_leak": 0.03}
    ideal = {"port_transmission": [1, 1], "detector_efficiency": [1, 1], "collection": 1}
    content = with_plates(simulated_bench(4, internal=2, simulation=flaws | ideal), outer)
    with Bench(content) as lab:
        table, wiring = lab.table, lab.config.wiring

        def passed(port, light, states):
            for name, kind in zip(port.rotators, port.kinds, strict=True):
                zero, relative = table.plates.errors[name]
                angle = np.radians(states[name] - zero)
                light = jones.op_retarder(angle, RETARDANCE[kind] * (1 + relative)) @ light
            return light

        table.route(["2"])
        for states in singles_states(wiring, [1]):
            for name, angle in states.items():
                lab.device(name).move(angle)
            entering = passed(wiring.preparers[1], jones.field_horizontal(), states)
            expected = []
            for port, leaving in zip(
                wiring.analysers, (table.unitary[:, 2:] @ entering).reshape(2, 2), strict=True
            ):
                h, v = (
                    jones.intensity(jones.op_linear_polarizer(axis) @ passed(port, leaving, states))
                    for axis in (0, np.pi / 2)
                )
                expected += [0.97 * h + 0.03 * v, 0.03 * h + 0.97 * v]
            found = table.gathering @ np.abs(table.transfer()[:, 0]) ** 2
            np.testing.assert_allclose(found, np.ravel(expected), atol=1e-13)


@pytest.mark.parametrize("outer", ["qwp", "hwp"])
def test_the_plans_prepare_h_v_d_and_r(outer):
    from benches import with_plates
    from pypolar import jones

    with Bench(with_plates(simulated_bench(4, internal=2), outer)) as lab:
        wiring = lab.config.wiring
    wanted = [jones.field_linear(angle) for angle in (0, np.pi / 2, np.pi / 4)]
    wanted.append(jones.field_right_circular())
    port = wiring.preparers[0]
    for states, state in zip(singles_states(wiring, [0])[:12:3], wanted, strict=True):
        light = jones.field_horizontal()
        for name, kind in zip(port.rotators, port.kinds, strict=True):
            light = jones.op_retarder(np.radians(states[name]), RETARDANCE[kind]) @ light
        assert abs(np.vdot(state, light)) == pytest.approx(1)
