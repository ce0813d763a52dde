import matplotlib
import pytest
from matplotlib import pyplot

from lab_driver.runs._figure import has_window


@pytest.mark.parametrize(
    ("backend", "expected"), [("TkAgg", True), ("qtagg", True), ("macosx", True), ("agg", False)]
)
def test_a_backend_with_windows_is_noticed_without_opening_one(monkeypatch, backend, expected):
    monkeypatch.setattr(matplotlib, "get_backend", lambda: backend)
    monkeypatch.setattr(pyplot, "figure", lambda: pytest.fail("a trial window was opened"))
    assert has_window() == expected
