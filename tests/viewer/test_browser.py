"""The viewer as people meet it. The times are measured in benchmarks/viewer.py."""

from urllib.parse import urlsplit

import pytest
from browsing import SCREENS, chromium, viewer
from stored_runs import DOCUMENTS, FIRST_SCAN, Replay, finished_run

from lab_driver import offline

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(params=SCREENS)
def page(browser, request):
    page, errors, hosts = browser.new_page(viewport=SCREENS[request.param]), [], set()
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda said: "Security Policy" in said.text and errors.append(said.text))
    page.on("request", lambda asked: hosts.add(urlsplit(asked.url).hostname))
    yield page
    page.close()
    assert not errors and hosts - {None} == {"127.0.0.1"}


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def points(page, number):
    page.wait_for_selector(f"img[alt$=': {number} points']")


def test_a_run_from_its_first_point_to_its_report_through_two_restarts(page, tmp_path):
    folder = tmp_path / "<b>run & co"
    with viewer(tmp_path) as url:
        page.goto(url)
        page.wait_for_selector("text=no runs here yet")
        with Replay(folder) as run:
            run.until(FIRST_SCAN + 2)
            page.click("text=<b>run & co")
            points(page, 2)
            run.until(FIRST_SCAN + 3)
            points(page, 3)
    page.wait_for_selector("#lost", state="visible")
    with viewer(tmp_path, "--port", urlsplit(url).port), Replay(folder, run.done) as resumed:
        resumed.until(FIRST_SCAN + 4)
        points(page, 4)
        assert page.is_hidden("#lost")
        resumed.until(len(DOCUMENTS))
        page.wait_for_selector("#matrix img[alt=phases]")
        page.wait_for_function("() => [...document.images].every(image => image.naturalWidth)")
        assert fits_the_screen(page)
        offline.analyze(folder, folder, bootstrap=0)
        page.frame_locator("iframe").get_by_text("Mode matching").first.wait_for()
        assert fits_the_screen(page) and fits_the_screen(page.frames[1])


def test_500_runs_behind_a_token(page, tmp_path):
    for number in range(500):
        finished_run(tmp_path / f"20260101-{number:06d}-two-photon")
    with viewer(tmp_path, "--token", "a-token-for-the-tests") as url:
        assert page.goto(url.partition("?")[0]).status == 403
        page.goto(url)
        assert page.locator("#runs a").count() == 500
        assert fits_the_screen(page) and "token" not in page.evaluate("location.href")
        finished_run(tmp_path / "newest")
        page.wait_for_selector("text=newest")
