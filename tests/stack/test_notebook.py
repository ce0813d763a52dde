import pytest
from benches import quick_bench

pytestmark = pytest.mark.stack


def test_a_notebook_shows_the_live_figure_and_the_result(tmp_path):
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell, new_notebook

    code = f"""
from lab_driver.bench import characterize
from lab_driver.runs import LiveFigure

live = LiveFigure()
outcome = characterize({quick_bench()!r}, "run", callbacks=[live])
live.wait()
"""
    notebook = new_notebook(cells=[new_code_cell(code), new_code_cell("outcome.result")])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    measured, shown = (cell.outputs for cell in notebook.cells)
    assert any("image/png" in output.get("data", {}) for output in measured)
    assert "<table" in shown[0]["data"]["text/html"]


def test_the_operator_is_asked_in_a_notebook_even_after_an_interruption():
    from jupyter_client.manager import start_new_kernel

    code = f"""
from bluesky import plan_stubs
from lab_driver.bench import Bench
from lab_driver.bench._jobs.engine import run_plan

with Bench({quick_bench() | {"router": {"driver": "manual"}}!r}) as lab:
    run_plan(plan_stubs.mv(lab.router, "1,3"))
"""
    manager, client = start_new_kernel()
    try:
        for answer, status in (
            (manager.interrupt_kernel, "error"),
            (lambda: client.input(""), "ok"),
        ):
            request = client.execute(code, allow_stdin=True, stop_on_error=False)
            assert "source 2 to input 3" in client.get_stdin_msg(timeout=200)["content"]["prompt"]
            answer()
            while (reply := client.get_shell_msg(timeout=60))["parent_header"]["msg_id"] != request:
                pass
            assert reply["content"]["status"] == status
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
