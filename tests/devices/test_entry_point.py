import tomllib
from pathlib import Path

import pytest
from benches import quick_bench

from lab_driver.bench import characterize, load_bench
from lab_driver.errors import InputError

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_driver"


def test_another_package_adds_a_driver(tmp_path, monkeypatch):
    groups = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    ((group, entries),) = groups.items()
    record = tmp_path / "micrometer_stage-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: micrometer-stage\nVersion: 1.0\n"
    )
    (record / "entry_points.txt").write_text(f"[{group}]\nmicrometer = {entries['micrometer']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)
    with pytest.raises(InputError, match="did you mean 'travel_mm'"):
        load_bench(quick_bench(2, stages=[{"driver": "micrometer", "travel": 20.0}]))
    bench = quick_bench(2, stages=[{"driver": "micrometer", "travel_mm": 20.0}])
    assert characterize(bench, tmp_path / "run").result.gamma.value == pytest.approx(0.95, abs=0.01)
