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
