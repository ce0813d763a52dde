"""Our numbers beside those of other packages."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import tag_files
from circuit_oracle import hard_matrices, multiply

from lab_driver.decomposition import decompose
from lab_driver.formats import read_tags
from lab_driver.multiphoton import distribution, permanent
from lab_driver.optics import haar_unitary

pytestmark = pytest.mark.outside


@pytest.mark.parametrize("peer", ["perceval", "pypolar"])
def test_the_peers_own_elements_multiply_to_the_matrix(peer):
    import perceval as pcvl
    from pypolar import jones

    def plate(kind, degrees):
        angle = np.radians(degrees)
        if peer == "pypolar":
            return (jones.op_quarter_wave_plate if kind == "qwp" else jones.op_half_wave_plate)(
                angle
            )
        return np.array(getattr(pcvl, kind.upper())(angle).compute_unitary(use_polarization=True))

    splitter = np.array(pcvl.BS().compute_unitary())
    for name, unitary in hard_matrices(6).items():
        for scheme, internal in (("reck", 1), ("clements", 1), ("spatial-internal", 2)):
            elements = decompose(unitary, scheme, internal).to_json()["elements"]
            product = multiply(elements, 6, internal, splitter, plate)
            assert abs(product - unitary).max() < 1e-12, (name, scheme)


def test_a_clements_mesh_splits_the_light_as_the_peer_s_does():
    from interferometer import square_decomposition

    unitary = haar_unitary(7, 0)
    theirs = [np.cos(cell.theta) ** 2 for cell in square_decomposition(unitary).BS_list]
    settings = decompose(unitary, "clements").settings
    ours = [np.sin(value / 2) ** 2 for name, value in settings.items() if name.endswith("theta")]
    np.testing.assert_allclose(sorted(ours), sorted(theirs), atol=1e-10)


def test_permanents():
    from thewalrus import perm

    for size in (1, 2, 5, 9, 16):
        matrix = haar_unitary(2 * size, size)[:size, :size]
        assert permanent(matrix) == pytest.approx(perm(matrix, method="bbfg"), rel=1e-9, abs=0)


def test_perceval_s_partly_distinguishable_photons():
    import perceval as pcvl

    unitary, noise = haar_unitary(6, 1), pcvl.NoiseModel(indistinguishability=0.9)
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(unitary)), noise=noise)
    processor.min_detected_photons_filter(4)
    processor.with_input(pcvl.BasicState([1, 1, 0, 1, 1, 0]))
    theirs = {tuple(state): p for state, p in processor.probs(precision=0)["results"].items()}
    gram = np.where(np.eye(4), 1, np.sqrt(0.9))
    assert distribution(unitary, [0, 1, 3, 4], gram) == pytest.approx(theirs, abs=1e-12)


def test_piquasso_s_complex_overlaps():
    import piquasso as pq

    unitary, states = haar_unitary(5, 2), haar_unitary(6, 3)[:2, :3]
    states /= np.linalg.norm(states, axis=0)
    gram = states.conj().T @ states
    photons = pq.DistinguishableNumberState([1, 1, 0, 1, 0], particle_overlap=gram.T)
    simulator = pq.PassiveSimulator(d=5, config=pq.Config(cutoff=4))
    state = simulator.execute(pq.Program([photons, pq.Interferometer(unitary)])).state
    theirs = {key: p for key, p in state.fock_probabilities_map.items() if sum(key) == 3}
    assert distribution(unitary, [0, 1, 3], gram) == pytest.approx(theirs, abs=1e-12)


def our_tags(path):
    return map(np.concatenate, zip(*read_tags(path), strict=True))


def check_ptufile(path):
    import ptufile

    with ptufile.PtuFile(path) as file:
        records = file.decode_records()
        records = records[(records["channel"] >= 0) & (records["marker"] == 0)]
        theirs = records["time"] * (file.global_resolution * 1e12)
        theirs += records["dtime"] * (file.tcspc_resolution * 1e12) if file.is_t3 else 0
    times, channels = our_tags(path)
    np.testing.assert_allclose(times, theirs, rtol=0, atol=1.001 if file.is_t3 else 0.01)
    assert len(set(channels - records["channel"])) == 1  # They count from 0.


def check_tttrlib(path, container):
    import tttrlib

    file = tttrlib.TTTR(str(path), container)
    theirs = file.macro_times * (file.header.macro_time_resolution * 1e12)
    theirs += file.micro_times * (file.header.micro_time_resolution * 1e12)
    photons = np.asarray(file.event_types) == 0
    times, channels = our_tags(path)
    np.testing.assert_allclose(times, theirs[photons], rtol=0, atol=1.01)
    assert len(set(channels - np.asarray(file.routing_channels)[photons])) == 1


@pytest.mark.parametrize("name", ["hydraharp_t2_hbt.ptu", "hh400_t3.ptu", "hydraharp_v20.ht3"])
def test_ptufile_and_tttrlib_decode_the_same_real_tags(shared_data, name):
    path = shared_data / "timetags" / name
    check_tttrlib(path, path.suffix[1:].upper())
    if path.suffix == ".ptu":
        check_ptufile(path)


@pytest.mark.parametrize("mode", [2, 3])
@pytest.mark.parametrize(
    ("kind", "device"),
    [(0x00010003, "picoharp"), (0x00010004, "first"), (0x01010004, "later"), (0x00010007, "later")],
)
def test_ptufile_decodes_every_kind_of_record_alike(tmp_path, kind, device, mode):
    content = tag_files.ptu_t3(kind | 0x300, device)
    if mode == 2:
        content = tag_files.ptu(
            words=tag_files.t2_words(device=device),
            TTResultFormat_TTTRRecType=kind | 0x200,
            TTResultFormat_BitsPerRecord=32,
        )
    (tmp_path / "tags.ptu").write_bytes(content)
    check_ptufile(tmp_path / "tags.ptu")


def test_the_example_hands_a_result_to_perceval(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(Path(__file__).parents[2] / "examples/peers/to_perceval.py")
    assert names["theirs"] == pytest.approx(names["ours"].probabilities, abs=1e-9)
