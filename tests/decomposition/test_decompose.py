import csv
import json

import numpy as np
import pytest
from circuit_oracle import hard_matrices, multiply
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.stats import unitary_group

from lab_driver.decomposition import decompose
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.report import draw_circuit

BLOCKS = "spatial-internal"


def product_error(unitary, scheme, internal=1):
    elements = decompose(unitary, scheme, internal).to_json()["elements"]
    return abs(multiply(elements, len(unitary), internal) - unitary).max()


@pytest.mark.parametrize(
    ("modes", "scheme", "internal"),
    [
        *((modes, scheme, 1) for modes in (2, 3, 4, 7, 18) for scheme in ("reck", "clements")),
        *((6, BLOCKS, internal) for internal in (1, 2, 3, 6)),
        (2, BLOCKS, 2),
        (16, BLOCKS, 2),
        (16, BLOCKS, 4),
        *(
            pytest.param(128, *case, marks=pytest.mark.slow)
            for case in (("reck", 1), ("clements", 1), (BLOCKS, 2), (BLOCKS, 8))
        ),
    ],
)
def test_the_product_of_the_elements_is_the_matrix(modes, scheme, internal):
    for name, unitary in hard_matrices(modes).items():
        assert product_error(unitary, scheme, internal) < 1e-12, name


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 2**31))
def test_any_size_has_its_splitters_and_settings_in_range(paths, internal, seed):
    modes = paths * internal
    unitary = unitary_group.rvs(modes, random_state=seed) if modes > 1 else np.array([[1j]])
    circuit = decompose(unitary, BLOCKS, internal)
    kinds, counted = [each.kind for each in circuit.elements], circuit.layout.count_parts()
    assert abs(circuit.matrix() - unitary).max() < 1e-12
    assert kinds.count("splitter") == counted["splitters"] == paths * (paths - 1)
    assert kinds.count("phase") == counted["phases"]
    assert kinds.count("qwp") + kinds.count("hwp") == counted["waveplates"]
    assert kinds.count("internal") == counted["internal"]
    for _, kind, _, setting in circuit.elements:
        if kind in ("phase", "qwp", "hwp"):
            assert 0 <= setting < (2 * np.pi if kind == "phase" else 180)


@pytest.mark.parametrize(("scheme", "internal"), [("reck", 1), ("clements", 1), (BLOCKS, 2)])
def test_one_layout_serves_every_matrix_and_settings_repeat(scheme, internal):
    layouts = set()
    for unitary in hard_matrices(6).values():
        before, circuit = unitary.copy(), decompose(unitary, scheme, internal)
        layouts.add(tuple(element[:3] for element in circuit.elements))
        assert circuit.settings == decompose(unitary, scheme, internal).settings
        np.testing.assert_array_equal(unitary, before)
    assert len(layouts) == 1


def test_a_cycle_does_not_come_out_transposed(cli):
    light = multiply(cli("decompose", "permutation:3,1,2", "--json").json["elements"], 3)
    assert abs(light).argmax(axis=0).tolist() == [2, 0, 1]


def test_a_typed_matrix_is_moved_to_the_nearest_unitary():
    exact = unitary_group.rvs(5, random_state=1)
    with pytest.warns(LabDriverWarning, match="nearest unitary"):
        circuit = decompose(exact.round(3), "clements")
    assert circuit.distance == pytest.approx(np.linalg.norm(circuit.matrix() - exact.round(3)))
    assert 0 < circuit.distance <= np.linalg.norm(exact - exact.round(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.9 * np.eye(3), "reck"), "Divided by 0.9"),
        ((np.ones((3, 3)), "reck"), "not unitary"),
        ((np.eye(3)[:2], "reck"), "not square"),
        (([[1, 0], [0, np.nan]], "reck"), "row 2, column 2"),
        ((np.eye(6), BLOCKS, 4), "1, 2, 3, 6"),
        ((np.eye(6), "reck", 2), "no internal modes"),
        ((np.eye(2), "square"), "clements"),
    ],
)
def test_refusals_give_the_reason(arguments, message):
    with pytest.raises(InputError, match=message):
        decompose(*arguments)


def test_the_command_reads_matrices_as_people_have_them(cli, tmp_path):
    unitary = unitary_group.rvs(4, random_state=2)
    np.save("u.npy", unitary)
    savemat("u.mat", {"U": unitary})
    np.savetxt("j.txt", unitary)
    rows = (",".join(f"{z.real!r}{z.imag:+}i" for z in row) for row in unitary.tolist())
    (tmp_path / "i.csv").write_text("\n".join(rows))
    np.savetxt("re.txt", unitary.real)
    np.savetxt("im.txt", unitary.imag)
    for source in (["u.npy"], ["u.mat"], ["j.txt"], ["i.csv"], ["re.txt", "--imaginary", "im.txt"]):
        found = cli("decompose", *source, "--scheme", BLOCKS, "--internal", 2, "--json").json
        assert abs(multiply(found["elements"], 4, 2) - unitary).max() < 1e-12, source


def test_the_command_writes_settings_and_a_drawing_once(cli, tmp_path):
    assert cli("decompose", "fourier:4", "--out", "mesh").code == 0
    elements = json.loads((tmp_path / "mesh/circuit.json").read_text())["elements"]
    with (tmp_path / "mesh/settings.csv").open(encoding="utf-8-sig") as file:
        table = {row["element"]: float(row["setting"]) for row in csv.DictReader(file)}
    assert table == {each["name"]: each["radians"] for each in elements if "radians" in each}
    assert "c6_theta" in (tmp_path / "mesh/circuit.svg").read_text(encoding="utf-8")
    again = cli("decompose", "haar:4:1", "--out", "mesh")
    assert (again.code, "already exists" in again.err) == (2, True)


def test_a_large_mesh_is_drawn_as_its_cells():
    axes = draw_circuit(decompose(np.eye(20)[::-1], "clements")).axes[0]
    np.testing.assert_allclose(axes.collections[0].get_array(), np.ones(190))
