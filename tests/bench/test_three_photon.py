import numpy as np
import pytest
import tomli_w
from benches import quick_bench, stop_after
from documents import Collector
from results import made_result

from lab_driver.bench import Bench, compare_three_photons, measure_three_photons
from lab_driver.errors import InputError, RunError
from lab_driver.optics import Spectrum, haar_unitary
from lab_driver.runs import Recording, read_documents
from lab_driver.simulators import lossy_matrix


def scan(folder, centres_nm=(780, 780, 780, 780), inputs=None, **sections):
    files = [folder / f"source{number}.csv" for number in range(4)]
    for file, centre in zip(files, centres_nm, strict=True):
        line = Spectrum.gaussian(centre, 3)
        rows = np.column_stack([line.wavelength_nm, line.intensity])
        np.savetxt(file, rows, delimiter=",", header="wavelength_nm,intensity", comments="")
    content = quick_bench(4, sources={"spectra": list(map(str, files))}, **sections)
    documents = Collector()
    with Bench(content | {"scattershot": {"dwell_s": 5}}, protocol="scattershot") as bench:
        measure_three_photons(
            bench, folder / "run", inputs=inputs, points=5, dwell_s=100_000, callbacks=[documents]
        )
    documents.validate()
    return folder / "run", bench.table.unitary


def test_a_triad_phase_tells_the_matrix_from_its_conjugate(tmp_path):
    run, truth = scan(tmp_path, (779.2, 780, 780.8, 780), inputs=(3, 0, 2))
    right = compare_three_photons(run, truth)[0]
    assert (right.model_fits, right.conjugation) == (True, "as given")
    assert right.distinguishable_p_value < 1e-6
    assert right.gamma == pytest.approx(0.95, abs=0.01)
    assert compare_three_photons(run, truth.conj())[0].conjugation == "conjugate"
    wrong = compare_three_photons(run, haar_unitary(4, 99))[0]
    assert (wrong.model_fits, wrong.conjugation) == (False, "undecided")


def test_a_flawed_bench_agrees_with_its_lossy_matrix_or_a_part_of_it(tmp_path):
    flaws = {"flaws": "ordinary", "path_loss_db": 1.0}
    bright = {"collection": 1, "pair_probability": 0.005, "port_transmission": [0.9, 1]}
    run, unitary = scan(tmp_path, inputs=(3, 0, 2), simulation=flaws | bright)
    truth = lossy_matrix(unitary, seed=0, **flaws)
    assert compare_three_photons(run, truth)[0].model_fits
    assert not compare_three_photons(run, unitary)[0].model_fits
    part = made_result(truth, inputs=(0, 2, 3), outputs=(0, 1, 3), noise=1e-5)
    found = compare_three_photons(run, part)[0]
    assert (found.model_fits, found.outputs.tolist()) == (True, [[0, 1, 3]])
    with pytest.raises(InputError, match="lacks input 4"):
        compare_three_photons(run, made_result(truth, inputs=(0, 1, 2)))


def test_like_photons_leave_it_undecided_on_a_bench_without_a_router(tmp_path):
    run, truth = scan(tmp_path, inputs=(0, 1, 3), router={"driver": "fixed"})
    found = compare_three_photons(run, truth)[0]
    assert (found.model_fits, found.conjugation) == (True, "undecided")
    assert "do not decide" in str(found)


@pytest.mark.filterwarnings("ignore:no dip was found")
@pytest.mark.slow
def test_distinguishable_photons_are_not_taken_for_interference(tmp_path):
    run, truth = scan(tmp_path, simulation={"gamma": 0.0, "zero_spread_fs": 0})
    found = compare_three_photons(run, truth, gamma=0.95)[0]
    assert found.distinguishable_p_value > 0.005
    assert not found.model_fits


def test_a_stopped_scan_resumes_with_its_own_settings(tmp_path):
    with pytest.raises(RunError, match="--resume"):
        measure_three_photons(
            quick_bench(3), tmp_path, points=3, callbacks=[stop_after("scan/1,2,3/1.1")]
        )
    with pytest.raises(InputError, match="other points"):
        measure_three_photons(quick_bench(3), tmp_path, points=5, resume=True)
    measure_three_photons(quick_bench(3), tmp_path, resume=True)
    points = Recording.replay(read_documents(tmp_path)).points
    assert sum(point.step == "scan" for point in points) == 3 * 3 + 1


def test_the_command_and_its_replay(cli, tmp_path):
    content = quick_bench(3, simulation={"unitary": "fourier:3"})
    (tmp_path / "bench.toml").write_text(tomli_w.dumps(content))
    assert cli("three-photon", "bench.toml", "fourier:4").code == 2
    live = cli("three-photon", "bench.toml", "fourier:3", "--points", 3, "--out", "run", "--json")
    replay = cli("three-photon", "run", "fourier:3", "--json").json
    assert live.json["model_fits"]
    assert (replay["p_value"], replay["outputs"]) == (live.json["p_value"], [[1, 2, 3]])
    assert (tmp_path / "run/comparison.png").exists()
