from matplotlib import pyplot

from lab_driver.runs._figure import has_window


def test_a_backend_with_windows_is_noticed(monkeypatch):
    canvas = type(pyplot.figure().canvas)
    pyplot.close("all")
    for framework in ("tk", None):
        monkeypatch.setattr(canvas, "required_interactive_framework", framework)
        assert has_window() == bool(framework)
    assert not pyplot.get_fignums()
