"""Each flaw of the closed-form counts does what it says, and nothing else."""

import numpy as np
import pytest

from lab_driver.errors import InputError
from lab_driver.optics import haar_unitary, transfer_error
from lab_driver.simulators import lossy_matrix, simulate_counts

UNITARY = haar_unitary(5, 0)


def expected(unitary=UNITARY, **settings):
    plain = {"seed": 3, "noise": False, "transmission": (1, 1), "zero_spread": 0, "delays": 3}
    return simulate_counts(unitary, **plain | settings)


def singles(measured):
    return np.array([each.counts.sum(axis=0) for each in measured.singles]).T


def test_counts_come_from_the_lossy_matrix():
    losses = {"path_loss_db": 0.5, "inner_loss": 0.2}
    matrix = lossy_matrix(UNITARY, seed=3, **losses)
    assert np.mean(np.sum(np.abs(matrix) ** 2, axis=0)) == pytest.approx(1)
    assert singles(expected(**losses)) == pytest.approx(5e5 * np.abs(matrix) ** 2)
    assert expected(**losses).scans[2].counts == pytest.approx(expected(matrix).scans[2].counts)


def test_one_inner_mode_loses_its_share():
    powers = np.linalg.svd(lossy_matrix(UNITARY, seed=1, inner_loss=0.2), compute_uv=False) ** 2
    assert powers / powers[0] == pytest.approx([1, 1, 1, 1, 0.8])


def test_path_losses_add_as_a_random_walk():
    lossy = [lossy_matrix(UNITARY, seed=seed, flaws="ordinary") for seed in range(60)]
    spread_db = [np.var(20 * np.log10(np.linalg.svd(each)[1]), ddof=1) for each in lossy]
    assert np.mean(spread_db) == pytest.approx(10 * 0.05**2, rel=0.15)
    assert transfer_error(UNITARY, lossy[0]) > 0.01


def test_polarization_scales_each_scans_dips_by_one_factor():
    def depths(**flaw):
        counts = np.array([scan.counts for scan in expected(**flaw).scans])
        return counts[..., 0] - counts[..., 1]

    factors = depths(polarization_rad=0.3) / depths()
    assert np.ptp(factors, axis=1).max() < 1e-9
    # The angles of pairs 0,1 and 0,2 and 1,2 close a triangle.
    sides = np.sort(np.arccos(np.sqrt(factors[[0, 1, 4], 0])))
    assert sides[0] > 0
    assert sides[0] + sides[1] == pytest.approx(sides[2])


def test_couplings_wander_by_output_and_scan():
    big = haar_unitary(16, 0)
    moved, still = expected(big, coupling_wander=0.02), expected(big)
    assert np.std(np.log(singles(moved) / singles(still))) == pytest.approx(0.02, rel=0.15)
    logs = np.log([a.counts / b.counts for a, b in zip(moved.scans, still.scans, strict=True)])
    assert np.ptp(logs, axis=2).max() < 1e-9
    assert np.std(logs) == pytest.approx(0.02 * np.sqrt(2), rel=0.15)


def test_dead_time_follows_each_detectors_rate():
    dead, ideal = expected(dead_time=0.05), expected()
    assert (singles(dead) / singles(ideal)).min() == pytest.approx(0.95)
    # Of a detector that is blind for a fixed time after each click, 1/seen − 1/true is that time.
    blind = 1 / singles(dead) - 1 / singles(ideal)
    assert blind == pytest.approx(blind[0, 0])
    live = 1 / (1 + blind[0, 0] * singles(ideal)[:, :2].sum(axis=1))
    kept = dead.scans[0].counts[:, 0] / ideal.scans[0].counts[:, 0]
    assert kept == pytest.approx(live[dead.scans[0].outputs].prod(axis=1))


def test_only_the_reported_spectra_are_too_wide():
    wide, right = expected(spectral_width_error=0.03), expected()
    assert wide.spectra[1].fwhm_nm / right.spectra[1].fwhm_nm == pytest.approx(1.03)
    assert wide.calibration.spectra == wide.spectra
    assert wide.scans[0].counts == pytest.approx(right.scans[0].counts)


def test_brightness_can_change_by_half_in_a_scan():
    drifting, steady = (expected(delays=201, drift=drift).scans[0] for drift in (0.15, 0))
    brightness = drifting.counts / steady.counts
    assert np.ptp(brightness, axis=0).max() < 1e-9
    assert 1.2 < brightness.max() / brightness.min() < 1.53


def test_a_part_keeps_the_devices_numbers():
    part, whole = expected(inputs=[1, 3, 4], outputs=[4, 0, 2]), expected(input_pairs=[(3, 4)])
    assert [scan.inputs for scan in part.scans] == [(1, 3), (1, 4), (3, 4)]
    assert part.scans[2].outputs.tolist() == [[0, 2], [0, 4], [2, 4]]
    assert part.scans[2].counts == pytest.approx(whole.scans[0].counts[[1, 3, 8]])
    assert np.isnan(singles(part)[[1, 3]]).all()
    assert singles(part)[::2] == pytest.approx(singles(whole)[::2][:, [1, 3, 4]])


def test_a_size_overrides_the_ordinary_one():
    only_loss = dict.fromkeys(("polarization_rad", "coupling_wander", "dead_time"), 0)
    found = expected(flaws="ordinary", **only_loss).scans[0].counts
    assert found == pytest.approx(expected(path_loss_db=0.1).scans[0].counts)


@pytest.mark.parametrize(
    "bad",
    [{"flaws": "usual"}, {"dead_time": 1}, {"path_loss_db": np.nan}, {"inputs": [0, 5]},
     {"outputs": [1]}, {"inputs": [0, 1], "input_pairs": [(0, 2)]}],
)  # fmt: skip
def test_bad_flaws_are_refused(bad):
    with pytest.raises(InputError):
        expected(**bad)
