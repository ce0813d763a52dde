"""Other people's measured files, against values that were found without lab_driver."""

import numpy as np
import pytest

from lab_driver.formats import read_matrix, read_spectrum, read_tags
from lab_driver.timetags import delay_histogram

pytestmark = pytest.mark.filterwarnings("ignore::lab_driver.errors.LabDriverWarning")

# points; then baseline, visibility, centre and width, each with its error
DIPS = {
    "jena_qucr_scan04.txt": (
        37,
        (2601.1, 9.3),
        (0.7903, 81e-4),
        (5.030444, 55e-6),
        (799e-5, 15e-5),
    ),
    "jena_qucr_scan09.txt": (
        40,
        (2545.8, 8.7),
        (0.7468, 91e-4),
        (6.355036, 59e-6),
        (769e-5, 16e-5),
    ),
    "guy48_HOM_measurements.xlsx": (
        126,
        (73.22, 0.96),
        (0.542, 0.026),
        (189e-5, 18e-5),
        (667e-5, 49e-5),
    ),
}


@pytest.mark.parametrize("name", DIPS)
def test_dips(cli, shared_data, name):
    outcome = cli("dip", shared_data / "hom_scans" / name, "--json")
    found, (points, *references) = outcome.json, DIPS[name]
    assert (found["points"], found["unit"]) == (points, "mm")
    keys = ("baseline", "visibility", "centre", "fwhm")
    for key, (value, sigma) in zip(keys, references, strict=True):
        assert found[key] == {
            "value": pytest.approx(value, abs=sigma),
            "sigma": pytest.approx(sigma, rel=0.15),
        }
    assert ("dropped 2 junk rows" in outcome.err) == ("04" in name)


@pytest.mark.parametrize(
    ("name", "points", "low", "high", "peak", "peak_nm"),
    [
        ("thorlabs_cct11.csv", 4096, 316.5518799, 731.2496948, 14962, 460.2091064),
        ("oceanview.txt", 2389, 187.92, 2116.5, 155.17, 195.45),
        ("spectrasuite_usb4000.txt", 3648, 178.65, 888.37, 33575, 205.58),
        ("ocean_decimal_comma.txt", 2048, 178.23, 884.34, 2711.905, 180.14),
        ("ocean_three_blocks.jdx", 3648, 176.36, 893.69, 32822.795, 176.36),
        ("avasoft8.txt", 401, 300, 700, 357.86928, 337),
    ],
)
def test_spectrometer_exports(cli, shared_data, name, points, low, high, peak, peak_nm):
    found = cli("spectrum", shared_data / "spectra" / name, "--json").json
    keys = ("points", "min_nm", "max_nm", "peak", "peak_nm")
    assert [found[key] for key in keys] == pytest.approx([points, low, high, peak, peak_nm])


@pytest.mark.parametrize(
    ("name", "centre", "fwhm", "tolerance"),
    [
        ("dhand_filter2.csv", 779.67, 2.95, 0.015),
        ("dhand_filter3.csv", 779.54, 2.82, 0.015),
        ("dhand_filter4.csv", 780.05, 2.58, 0.015),
        ("filter_FBH1550-4.txt", 1550.20, 4.02, 0.015),
        ("telecom_signal_unswitched.txt", 1550.06, 17.9, 0.5),
    ],
)
def test_photon_spectra(shared_data, name, centre, fwhm, tolerance):
    found = read_spectrum(shared_data / "spectra" / name)
    assert (found.centre_nm, found.fwhm_nm) == pytest.approx((centre, fwhm), abs=tolerance)


def test_an_aborted_scan(cli, shared_data):
    found = cli("dip", shared_data / "hom_scans/jena_qucr_scan03.txt", "--json").json
    assert found["points"] == 82
    assert found["visibility"]["value"] == pytest.approx(0.8062, abs=0.002)


@pytest.mark.parametrize(
    ("name", "skipped", "rows", "separator", "column"),
    [
        ("ocean_jaz.jaz", 18, 2048, None, 4),
        ("ocean_irrad.JazIrrad", 20, 2048, None, 3),
        ("avantes_padded.trt", 8, 1442, ";", 1),
    ],
)
def test_the_processed_column(shared_data, name, skipped, rows, separator, column):
    lines = (shared_data / "spectra" / name).read_text("latin-1").split("\n")[skipped:][:rows]
    found = read_spectrum(shared_data / "spectra" / name)
    np.testing.assert_array_equal(
        found.intensity, np.loadtxt(lines, delimiter=separator)[:, column]
    )


def test_the_first_of_several_frames(shared_data):
    found = read_spectrum(shared_data / "spectra" / "andor_solis.asc")
    assert (len(found.intensity), found.intensity.sum()) == (63, 214910)


@pytest.mark.parametrize(
    ("name", "singles", "pairs"),
    [
        ("hydraharp_t2_hbt.ptu", {"1": 159298, "2": 224721}, [155, 3050, 31474]),
        ("qutag_80MHz_hbt.qutag", {"1": 79314, "2": 94287, "5": 94200}, [0, 0, 668]),
    ],
)
def test_tag_files(cli, shared_data, name, singles, pairs):
    for window, expected in zip(("1ns", "10ns", "100ns"), pairs, strict=True):
        found = cli("count", shared_data / "timetags" / name, "--window", window, "--json").json
        assert (found["singles"], found["pairs"]["1,2"]) == (singles, expected)


def all_tags(shared_data, name):
    return map(np.concatenate, zip(*read_tags(shared_data / "timetags" / name), strict=True))


@pytest.mark.parametrize(
    ("name", "channel", "first", "last"),
    [
        ("hydraharp_t2_hbt.ptu", 1, 8584904, 999986166686),
        ("hydraharp_t2_hbt.ptu", 2, 9093711, 999986012693),
        ("qutag_80MHz_hbt.qutag", 1, 260182250095052720, 260187293909045892),
        ("qutag_80MHz_hbt.qutag", 2, 260182250071847301, 260187293900085473),
    ],
)
def test_first_and_last_tags(shared_data, name, channel, first, last):
    times, channels = all_tags(shared_data, name)
    assert times[channels == channel][[0, -1]].tolist() == [first, last]


@pytest.mark.parametrize(
    ("name", "sums"),
    [("hydraharp_t2_hbt.ptu", [24928, 24663]), ("qutag_80MHz_hbt.qutag", [569, 541])],
)
def test_the_owners_delay_histograms(shared_data, name, sums):
    times, channels = all_tags(shared_data, name)
    with np.load(shared_data / "timetags" / f"{name.partition('.')[0]}_g2.npz") as file:
        owners = file["hist1"], file["hist2"]
    for pair, theirs, total in zip([(1, 2), (2, 1)], owners, sums, strict=True):
        ours = delay_histogram(times, channels, *pair, 160_000, 16)[1][10_000:]
        assert ours.sum() == total
        # The owners count about 1 % fewer than all pairs, for a reason that is not known.
        assert abs(ours - theirs.ravel()).sum() < 0.02 * total


def test_a_t3_file(cli, shared_data):
    found = cli("count", shared_data / "timetags/hh400_t3.ptu", "--window", "10ns", "--json").json
    assert found["singles"] == {"1": 186647, "2": 266616}
    assert found["pairs"]["1,2"] == pytest.approx(32302, abs=3)  # Rounding at the window's edge.


def test_the_formats_before_ptu_against_their_owner_s_records(shared_data):
    def theirs(name):
        return np.loadtxt(shared_data / "timetags" / f"{name}.csv", int, delimiter=",").T

    times, channels = all_tags(shared_data, "hydraharp_v20.ht2")
    # The owner numbers the sync after the four inputs, and those from 0.
    assert [(channels + 4).tolist(), times.tolist()] == theirs("hydraharp_v20.ht2").tolist()
    times, channels = all_tags(shared_data, "hydraharp_v20.ht3")
    channel, pulse, delay = theirs("hydraharp_v20.ht3")
    assert (channels[: len(channel)] - 1).tolist() == channel.tolist()
    assert times[: len(channel)].tolist() == (pulse * 10**12 // 998_898 + delay).tolist()


def test_a_unitary_with_its_parts_in_turn(shared_data):
    matrix = read_matrix(shared_data / "devices/random_9x9/unitary.dat")
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(9), atol=1e-12)


@pytest.mark.parametrize("layout", ["Aa1fX", "Aa0f", "Aa2f"])
def test_s_fifteen_s_three_layouts(shared_data, layout):
    times, channels = all_tags(shared_data, f"s15_c14_rollover.{layout}.ts")
    assert np.bincount(channels).tolist() == [0, 431, 0, 0, 431]
    original, copy = times[channels == 1], times[channels == 4]
    ticks = [16725251019979299, 16725259646072569, 16725251020014860, 16725259646108226]
    assert [*original[[0, -1]], *copy[[0, -1]]] == [tick * 1000 // 256 for tick in ticks]
    assert np.median(copy - original) == pytest.approx(35637 * 1000 / 256, abs=1)


def test_a_lossy_transfer_matrix_is_read_and_refused(cli, shared_data):
    real, imaginary = (shared_data / f"unitaries/jiuzhang_matrix_{p}.csv" for p in ("re", "im"))
    matrix = read_matrix(real, imaginary=imaginary)
    assert np.sum(abs(matrix) ** 2) == pytest.approx(14.683856)
    outcome = cli("decompose", real, "--imaginary", imaginary)
    assert (outcome.code, "50 rows and 100 columns" in outcome.err) == (2, True)
