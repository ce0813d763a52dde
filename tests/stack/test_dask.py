import pytest
import tag_files

pytestmark = pytest.mark.stack


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster:
        yield cluster.scheduler_address


def test_a_study_on_a_cluster_equals_the_local_one(cli, scheduler):
    arguments = ["study", "counts", "--trials", 12, "--value", 1e5, "--json"]
    local = cli(*arguments, "--workers", 1).json["counts"]
    assert cli(*arguments, "--scheduler", scheduler).json["counts"]["methods"] == local["methods"]


def test_files_are_counted_on_a_cluster(cli, scheduler, tmp_path):
    (tmp_path / "a").write_bytes(tag_files.qutag())
    (tmp_path / "b").write_bytes(tag_files.ptu())
    found = cli("count", "a", "b", "--scheduler", scheduler, "--json").json
    assert found["singles"] == {"1": 28, "2": 26, "3": 26}
