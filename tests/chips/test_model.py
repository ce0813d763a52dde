"""The model's arithmetic, against other code and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from lab_driver.chips import Actuator, ChipLayout, ChipPart, Readings
from lab_driver.chips._chip import nominal_chip
from lab_driver.chips._misfit import Frame, Misfit, stabilized
from lab_driver.chips._offsets import Relaxation
from lab_driver.chips._port_loss import least_inner_loss
from lab_driver.decomposition import decompose
from lab_driver.errors import InputError
from lab_driver.optics import fidelity, haar_unitary
from lab_driver.simulators import SimulatedChip


def designed(scheme, modes):
    layout = ChipLayout.named(scheme, modes)
    movable = [part for part in layout.parts if part.kind in ("phase", "qwp", "hwp")]
    actuators = [
        Actuator(p.name, "mw", 100) if p.kind == "phase" else Actuator(p.name, "deg")
        for p in movable
    ]
    return nominal_chip(layout, tuple(actuators), 0.08)


def flawed(scheme, modes, rng):
    chip = designed(scheme, modes)
    sizes = {"crosstalk": 0.003, "bend": 1e-4, "offset": 1, "mixer": 0.3, "background": 0.002}
    sizes = {name: sizes.get(name, 0.05) for name in chip.values}
    return replace(chip, values={k: rng.normal(v, sizes[k]) for k, v in chip.values.items()})


def random_readings(chip, rng, count=64):
    drives = rng.uniform(0, 100, (count, len(chip.actuators)))
    modes = chip.layout.modes
    return Readings(chip.actuators, drives, np.arange(count) % modes, rng.random((count, modes)))


@pytest.mark.parametrize(
    ("scheme", "modes"), [("clements", 5), ("reck", 4), ("spatial-internal", 6)]
)
def test_the_chip_as_designed_is_what_decompose_means(scheme, modes):
    chip, target = designed(scheme, modes), haar_unitary(modes, 0)
    circuit = decompose(target, scheme, chip.layout.textbook.internal_modes)
    drive = {
        e.name: e.setting / (0.08 if e.kind == "phase" else 1)
        for e in circuit.elements
        if e.kind != "splitter"
    }
    np.testing.assert_allclose(chip.matrix(drive), target, atol=1e-12)
    assert fidelity(chip.matrix(chip.settings(target)), target, lossy=True) > 1 - 1e-8


def test_the_simulator_is_too():
    flaws = dict.fromkeys(("slope_error", "crosstalk", "reflectivity_error", "uneven_loss_db"), 0)
    truth, target = SimulatedChip("reck", 4, reflectivity=0.5, **flaws), haar_unitary(4, 1)
    phases = np.array([decompose(target, "reck").settings[name] for name in truth.heaters])
    drive = dict(zip(truth.heaters, (phases - truth.offsets) / 0.08, strict=True))
    assert fidelity(truth.matrix(drive), target, lossy=True) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("scheme", ["clements", "spatial-internal", "mixers"])
def test_the_gradient_and_the_coordinates_are_right(scheme):
    rng = np.random.default_rng(0)
    chip = flawed(scheme, 4, rng)
    readings = random_readings(chip, rng, 300)
    frame = Frame(chip, readings)
    misfit, point = Misfit(frame, readings), frame.coordinates(chip)
    np.testing.assert_allclose(
        misfit.predict(point).T, readings.shares + chip._misses(readings), atol=2e-5
    )
    np.testing.assert_allclose(
        frame.chip(point)._misses(readings), chip._misses(readings), atol=1e-10
    )

    def cost(point):
        """By the chip's own arithmetic, in double precision."""
        model = readings.shares + frame.chip(point)._misses(readings)
        model, data = (stabilized(each, misfit.floor)[0] for each in (model, readings.shares))
        return np.sum((model - data) ** 2) / 2

    found, gradient = misfit.gradient(point)
    assert found == pytest.approx(cost(point), rel=1e-4)
    for name, value in point.items():
        step = 1e-7 * rng.normal(size=value.shape)
        up, down = (cost(point | {name: value + s}) for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(
            np.sum(gradient[name] * step), rel=0.01, abs=1e-13
        ), name


@pytest.mark.parametrize("scheme", ["clements", "reck", "spatial-internal"])
def test_moving_loss_to_the_ports_changes_no_share(scheme):
    rng = np.random.default_rng(3)
    chip = flawed(scheme, 6, rng)
    frame = Frame(chip, readings := random_readings(chip, rng))
    moved = least_inner_loss(chip.layout, point := frame.coordinates(chip))
    np.testing.assert_allclose(
        frame.chip(moved)._misses(readings), chip._misses(readings), atol=1e-9
    )
    assert np.sum(moved["loss"] ** 2) < np.sum(point["loss"] ** 2)


@pytest.mark.parametrize("scheme", ["reck", "spatial-internal"])
def test_the_matrix_changes_as_its_derivatives_say(scheme):
    rng = np.random.default_rng(1)
    chip = flawed(scheme, 4, rng)
    for name, slopes in chip._network.changes(chip.values, chip.values["offset"])[1].items():
        step = 1e-7 * rng.normal(size=chip.values[name].shape)
        moved = replace(chip, values=chip.values | {name: chip.values[name] + step})
        change = np.tensordot(step.ravel(), slopes, 1)
        np.testing.assert_allclose(moved.matrix({}) - chip.matrix({}), change, atol=1e-11)


@pytest.mark.parametrize("scheme", ["clements", "spatial-internal"])
def test_the_density_matrix_is_pure_light_when_every_phase_is_known(scheme):
    rng = np.random.default_rng(2)
    chip = designed(scheme, 4)
    chip = replace(chip, values=chip.values | {"offset": rng.normal(size=len(chip.phases))})
    blank = random_readings(chip, rng)
    # With one input the outputs' couplings are taken as equal, which they are here.
    blank = replace(blank, inputs=0 * blank.inputs)
    readings = replace(blank, outputs=blank.shares + chip._misses(blank))
    frame = Frame(chip, readings)
    point = frame.coordinates(chip)
    relaxed, z = Relaxation(Misfit(frame, readings), point, 64), np.exp(1j * point["offset"])
    assert relaxed._sweep(z, relaxed.span)[0] < 1e-8
    step = 1e-3 * np.exp(1j * rng.normal(size=len(z)))
    _, pulls, turns = relaxed._sweep(0.9 * z, relaxed.span)
    up, down = (relaxed._sweep(0.9 * z + s, relaxed.span)[0] for s in (step, -step))
    assert (up - down) / 2 == pytest.approx(np.vdot(step[:, None] * turns, pulls).real, rel=0.02)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (ChipPart("a", "splitter", (0, 3)), "not within"),
        (ChipPart("a", "splitter", (0,)), "cannot have 1 mode"),
        (ChipPart("a", "mirror", (0,)), "none of"),
        (ChipPart("a", "splitter", (0, 1), 1.2), "between 0 and 1"),
        (ChipPart("a", "phase", (0,)), "nothing interferes"),
    ],
)
def test_a_wrong_part_is_named(part, message):
    with pytest.raises(InputError, match=message):
        ChipLayout(3, (part,))


def test_a_wrong_drive_or_target_is_named():
    chip = designed("clements", 3)
    assert chip.predict({"C1_theta (mW)": 3}, 0) == pytest.approx(chip.predict({"c1_theta": 3}, 0))
    for call, message in (
        (lambda: chip.matrix({"c1_thta": 1}), "did you mean 'c1_theta'"),
        (lambda: chip.matrix({"c1_theta": np.nan}), "finite"),
        (lambda: chip.predict({}, 3), "0 to 2"),
        (lambda: chip.settings(np.eye(4)), "has 3 modes"),
        (lambda: chip.settings(np.ones((3, 3))), "not unitary"),
    ):
        with pytest.raises(InputError, match=message):
            call()
