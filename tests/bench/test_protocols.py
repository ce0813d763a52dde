"""A protocol is an object, which a user can write from public parts."""

import pytest
from benches import quick_bench

from lab_driver import bench, offline
from lab_driver.errors import InputError
from lab_driver.plans import stubs
from lab_driver.runs import PAIR_SORTING, Recording, Setting, Sorting, read_documents


class SinglesOnly(bench.Protocol):
    name = "singles-only"
    sorting = Sorting("ours", PAIR_SORTING.measurements)

    def __init__(self, ports):
        self.ports = ports

    def plan(self, lab, request):
        return self.run(lab, request, self.measure)

    def measure(self, session):
        for port in self.ports:
            yield from stubs.take_singles(session, Setting.of(port), 2, 1.0)

    def forecast(self, lab, request):
        return stubs.Effort(2 * len(self.ports), 2.0 * len(self.ports), len(self.ports))


def test_its_counts_are_stored_resumed_and_sorted_its_own_way(tmp_path):
    for ports, resume in (("12", False), ("123", True)):
        done = bench.characterize(
            quick_bench(), tmp_path, protocol=SinglesOnly(ports), resume=resume
        )
        assert done.result.moduli.values.shape == (3, len(ports))
    counts = Recording.replay(read_documents(tmp_path), SinglesOnly.sorting).measurements()
    assert [(s.input, s.duration_s.tolist()) for s in counts.singles] == [
        (port, [1, 1]) for port in range(3)
    ]
    with pytest.raises(InputError, match="sorted by 'ours', which is not built in"):
        offline.analyze(tmp_path)
    with pytest.raises(InputError, match="given as its Protocol object"):
        bench.characterize(quick_bench(), tmp_path, resume=True)
    with pytest.raises(InputError, match="its protocol is singles-only, and not two-photon"):
        bench.characterize(quick_bench(), tmp_path, protocol="two-photon", resume=True)


def test_a_dry_run_takes_its_forecast():
    forecast = bench.dry_run(quick_bench(), protocol=SinglesOnly("123"))
    assert (forecast.points, forecast.counting_s) == (6, 6.0)


def test_the_built_in_ones_are_objects_too():
    assert bench.dry_run(quick_bench(), protocol=bench.Scattershot()) == bench.dry_run(
        quick_bench(), protocol="scattershot"
    )


def test_a_setting_names_a_point_as_released_runs_do():
    assert Setting.of("1,3").key("scan", 4) == "scan/1,3/4"
    turned = Setting.of("1,3", {"b": 45, "a": 0})
    assert turned == Setting.of(("1", "3"), {"a": 0.0, "b": 45.0})
    assert turned.key("scan", 4) != Setting.of("1,3", {"a": 0, "b": 46}).key("scan", 4)
