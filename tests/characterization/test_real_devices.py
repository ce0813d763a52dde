"""Other people's interferometers."""

import numpy as np
import pytest
import real_devices


@pytest.fixture
def devices(shared_data):
    if not (shared_data / "devices").is_dir():
        pytest.skip("the outside data hold no devices")
    return shared_data / "devices"


@pytest.mark.parametrize("singles", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_quantum_walk_predicts_the_dips_that_were_left_out(devices, singles):
    result, miss = real_devices.walk_held_out(devices / "walk_15x4", singles)
    assert (result.model_fits, result.inputs, len(result.outputs)) == (True, (8, 9, 10, 11), 15)
    assert miss < 0.03


def test_a_programmable_chip_is_near_its_targets(devices):
    found = [real_devices.fidelity_to_target(each) for each in (devices / "reck_6x6").iterdir()]
    assert all(result.model_fits and result.inputs[:3] == (0, 1, 2) for result, _ in found)
    assert np.median([fidelity for _, fidelity in found]) >= 0.99


def test_a_bulk_interferometer_gives_back_its_visibilities(devices):
    for folder in (devices / "bulk_4x2").iterdir():
        result, weighted, _ = real_devices.bulk(folder)
        assert result.model_fits
        assert weighted < 0.02, folder.name


def test_a_fourier_chip_is_lossy_and_no_unitary(devices):
    result, miss = real_devices.fourier(devices / "fourier_4x4")
    assert (result.model_fits, result.model.kind) == (True, "lossy")
    assert miss < 0.6 * real_devices.fourier(devices / "fourier_4x4", model="unitary")[1]
