"""How soon the viewer shows a new point and a long list, in headless Chromium."""

import sys
import tempfile
import time
from pathlib import Path

from _harness import ROOT, publish, table

sys.path.insert(0, str(ROOT / "tests" / "support"))

from browsing import SCREENS, chromium, viewer
from stored_runs import FIRST_SCAN, Replay, finished_run

POINTS, RUNS = 9, 500


def seconds(work, *arguments):
    start = time.monotonic()
    work(*arguments)
    return time.monotonic() - start


def new_points(page, folder):
    with viewer(folder) as url, Replay(folder / "run") as run:
        run.until(FIRST_SCAN)
        page.goto(f"{url}?run=run")
        times = []
        for number in range(1, POINTS + 1):
            time.sleep(0.37)
            run.until(FIRST_SCAN + number)
            times.append(seconds(page.wait_for_selector, f"img[alt$=': {number} points']"))
    return times


def long_list(page, folder):
    for number in range(RUNS):
        finished_run(folder / f"run-{number}")
    with viewer(folder) as url:
        times = [seconds(page.goto, url) for _ in range(5)]
        assert page.locator("#runs a").count() == RUNS
    return times


def main():
    rows = []
    with chromium() as browser:
        for name, screen in SCREENS.items():
            page, row = browser.new_page(viewport=screen), [f"{name}, {screen['width']} px"]
            for trial in (new_points, long_list):
                with tempfile.TemporaryDirectory() as folder:
                    times = sorted(trial(page, Path(folder)))
                row.append(f"{times[len(times) // 2]:.2f} s, at worst {times[-1]:.2f} s")
            rows.append(row)
    publish(
        __file__,
        "The viewer",
        f"Wall time in headless Chromium, on loopback. The first column runs from storing a point "
        f"until its figure is on the page, for {POINTS} points, while the matrix is being fitted. "
        "The second is five loads of the list, the first from a server that has just started.",
        table(["Screen", "A new point", f"{RUNS} runs"], rows),
    )


if __name__ == "__main__":
    main()
