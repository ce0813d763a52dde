"""Count tables of the kinds that labs have: partial, without delays, with moved detectors."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver.characterization import Visibilities
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import read_count_tables, write_count_tables
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts

PORTS = "input_a,input_b,output_a,output_b"


def read(folder, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text.replace(" / ", "\n"))
    return read_count_tables(folder)


def assert_same(found, wanted):
    if is_dataclass(wanted):
        for field in fields(wanted):
            assert_same(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, tuple):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    elif isinstance(wanted, np.ndarray):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-8)
    else:
        assert found == wanted


@settings(max_examples=25)
@given(
    axis=st.sampled_from(["delay", "position", "centre"]),
    absent=st.sampled_from(["singles", "scans", "spectra", "calibration"]),
    power=st.booleans(),
    sigma=st.booleans(),
)
def test_what_is_written_is_read(tmp_path_factory, axis, absent, power, sigma):
    singles, scans = [], []
    for seed, detectors in enumerate(np.array([[0, -1, 1, 2, -1], [-1, -1, 2, 0, 1]])):
        part = simulate_counts(
            haar_unitary(5, 0), seed=seed, inputs=[1, 3], outputs=np.flatnonzero(detectors >= 0),
            delays=np.zeros(2) if axis == "centre" else 3, repetitions=2, accidentals=3,
        )  # fmt: skip
        moved = {"detectors": detectors, "duration_s": np.array([1.0, 2.5])}
        singles += [replace(each, power=power, **moved) for each in part.singles]
        scans += [replace(s, axis=axis, detectors=detectors, together=not seed) for s in part.scans]
    dips = Visibilities(
        np.array([[1, 3]] * 2), np.array([[0, 4]] * 2), np.array([-0.4, -0.5]),
        np.array([0.1, 0.2]) if sigma else None,
    )  # fmt: skip
    singles.sort(key=lambda each: each.input)
    whole = replace(part, singles=tuple(singles), scans=tuple(scans), visibilities=dips)
    whole = replace(whole, **{absent: None if absent == "calibration" else ()})
    if whole.calibration:
        whole = replace(whole, calibration=replace(whole.calibration, spectra=whole.spectra))
    folder = write_count_tables(whole, tmp_path_factory.mktemp("tables"))
    assert_same(read_count_tables(folder), whole)


def test_a_column_that_only_some_counts_have_is_not_dropped_in_silence(tmp_path):
    counts = simulate_counts(haar_unitary(3, 0), seed=0, repetitions=2)
    first, *others = counts.singles
    timed = replace(counts, singles=(replace(first, duration_s=np.array([1.0, 2.0])), *others))
    with pytest.warns(LabDriverWarning, match="duration_s is known for only some"):
        write_count_tables(timed, tmp_path)


def test_a_stages_travel_is_taken_over_the_speed_of_light(tmp_path):
    found = read(tmp_path, coincidences=f"{PORTS},Position (µm),counts / 9,12,2,1,299.792458,5")
    (scan,) = found.scans
    assert (found.modes, scan.inputs, scan.axis) == (12, (8, 11), "position")
    assert scan.delay_fs == pytest.approx([1000])


def test_spectra_of_some_inputs_keep_their_ports(tmp_path):
    found = read(
        tmp_path,
        coincidences=f"{PORTS},delay_fs,counts / 9,4,1,2,0,5",
        spectra="wavelength_nm,input_9,input_4 / 779,1,1 / 780,9,4 / 781,1,1",
    )
    for each in (found, read_count_tables(write_count_tables(found, tmp_path / "again"))):
        assert [each.spectra[k].intensity.max() for k in each.scans[0].sources] == [9, 4]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("coincidences", f"{PORTS},x,counts / 1,2,1,2,0,5 / 1,2,1,2,1,6", "line 3.*position_mm"),
        ("coincidences", f"{PORTS},position,counts / 1,2,1,2,0,5", "position.*position_mm"),
        ("coincidences", f"{PORTS},counts,together / 1,2,1,2,5,2", "line 2.*1 for yes"),
        ("coincidences", f"{PORTS},counts,together / 1,2,1,2,5,0 / 1,2,1,3,5,1", "line 3.*unlike"),
        ("visibilities", f"{PORTS},visibility / 1,2,1,2,0.5 / 1,2,1,3,85", "line 3.*percentage"),
        ("visibilities", f"{PORTS},visibility,sigma / 1,2,1,2,0.5,0", "line 2.*above zero"),
        ("visibilities", f"{PORTS},visibility / 1,2,1,2,0.5 / 1,2,2,1,0.4", "line 3.*repeats"),
        ("singles", "input,output,power_dBm / 1,1,3 / 1,2,4", "linear"),
        ("singles", "input,output,counts,duration_s / 1,1,3,1 / 1,2,4,2", "line 3.*one time"),
        ("singles", "input,output,counts,detector / 1,1,3,1 / 1,2,4,1", "line 3.*placement"),
        ("spectra", "wavelength_nm,source_a,source_b / 779,1,1", "holds no singles.csv"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **{name: text})


def test_a_misspelt_table_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(LabDriverWarning, match=r"spectrum\.csv is not read.*spectra\.csv"):
        read(tmp_path, singles="input,output,counts / 1,2,3", spectrum="")


@pytest.mark.parametrize(
    ("name", "modes", "curves", "axes"),
    [
        ("bulk_4x2/00", 4, 6, {"position"}),
        ("walk_15x4", 15, 525, {"position"}),
        ("reck_6x6/symmetric1", 6, 45, {"centre"}),
        ("fourier_4x4", 4, 0, set()),
    ],
)
def test_real_devices(shared_data, name, modes, curves, axes):
    found = read_count_tables(shared_data / "devices" / name)
    assert (found.modes, {scan.axis for scan in found.scans}) == (modes, axes)
    assert sum(len(scan.outputs) for scan in found.scans) == curves
    assert found.singles[0].power == (name == "walk_15x4")
    assert bool(curves) or len(found.visibilities.visibility) == 36
