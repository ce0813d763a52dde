"""The pages, each as named sections of HTML, so that a browser can renew those that changed."""

import os
import threading
import time
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from lab_driver._route import format_route
from lab_driver.offline import RunSummary, list_runs
from lab_driver.offline._internal import leads_outside, newest_files, summarize
from lab_driver.viewer._estimate import Estimator
from lab_driver.viewer._watch import Watch

Sections = dict[str, str]

_MOST_WATCHED = 4
_MOST_FITTED_MODES = 32
_CHARACTERIZATIONS = ("two-photon", "scattershot")

templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
templates.filters["query"] = lambda name: quote(name, safe="", errors="replace")
templates.filters["span"] = lambda seconds: str(timedelta(seconds=round(max(seconds, 0))))
templates.filters["rate"] = lambda hz: f"{hz:,.0f}" if hz >= 100 else f"{hz:.1f}"
templates.filters["route"] = format_route


class Pages:
    """Renders what a folder holds, and nothing outside it."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.estimator = Estimator()
        self._watches: dict[Path, Watch] = {}
        # Matplotlib draws one figure at a time.
        self._lock = threading.Lock()
        self._macros: Any = templates.get_template("sections.html.jinja").module

    def listing(self) -> Sections:
        """Return the list of runs."""
        return {"runs": self._macros.runs(list_runs(self.root) if self.root.is_dir() else [])}

    def files(self, name: str) -> tuple[Path, dict[str, Path]] | None:
        """Return a run's folder and its newest files; None if there is no such run in the root."""
        parts = name.split("/")
        if ".." in parts or "" in parts or (os.name == "nt" and set(name) & set("\\:")):
            return None
        try:
            folder = self.root.joinpath(*parts).resolve()
            names = [e.name for e in folder.iterdir()] if folder.is_relative_to(self.root) else []
            if any(leads_outside(self.root, folder / n) for n in names if _is_read(n)):
                return None
        except (OSError, ValueError, RuntimeError):
            return None
        files = newest_files(folder, names)
        return (folder, files) if files.keys() - {"report"} else None

    def run(self, name: str) -> Sections | None:
        """Return a run's report if it is finished, and otherwise what it is doing."""
        found = self.files(name)
        if found is None:
            return None
        folder, files = found
        run = summarize(self.root, folder, files)
        if run.state == "finished" and "report" in files:
            with self._lock:
                self._watches.pop(folder, None)
            stamp = files["report"].stat().st_mtime_ns
            return {"state": self._macros.state(run), "report": self._macros.report(run, stamp)}
        if "documents" not in files:
            return {"state": self._macros.state(run)}
        with self._lock:
            return self._live(run)

    def _live(self, run: RunSummary) -> Sections:
        watch = self._watches.pop(run.path) if run.path in self._watches else Watch(run.path)
        self._watches[run.path] = watch
        if len(self._watches) > _MOST_WATCHED:
            del self._watches[next(iter(self._watches))]
        watch.refresh()
        starts = watch.recording.starts
        protocol = watch.recording.about.get("protocol") if starts else None
        estimate = None
        if starts and watch.recording.about.get("modes", 0) > _MOST_FITTED_MODES:
            estimate = {"reason": "a fit of so many ports would take the memory that the run needs"}
        elif protocol in _CHARACTERIZATIONS and watch.point:
            estimate = self.estimator.latest(run.path, next(iter(starts)), watch.documents)
        # While one aligns, the light comes and goes without fault.
        noted = [] if protocol == "rates" else watch.recording.warnings
        # An unfinished run always lacks some counts, which is no cause for alarm.
        misfit = estimate["warnings"] if estimate and not estimate.get("fits", True) else ()
        remarks = [watch.damage, *noted, *misfit]
        return {
            "state": self._macros.state(run, watch, time.time() - watch.last_time),
            "warnings": self._macros.warnings(list(dict.fromkeys(filter(None, remarks)))),
            "rates": self._macros.rates(watch, protocol == "rates"),
            "scan": self._macros.figures(watch.figures),
            "matrix": self._macros.matrix(estimate),
        }


def _is_read(name: str) -> bool:
    return name.startswith(("run.", "documents-", "result", "report"))
