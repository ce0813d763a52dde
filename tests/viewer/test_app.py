"""The viewer's answers, asked for in this process. No socket is opened."""

import html
import json
import shutil

import pytest
from starlette.testclient import TestClient
from stored_runs import DOCUMENTS, FIRST_SCAN, Replay, finished_run

from lab_driver import bench
from lab_driver.errors import InputError
from lab_driver.viewer import create_app
from lab_driver.viewer._estimate import Estimator, _without_open_scan, estimate
from lab_driver.viewer._serve import address, token_for

MARKUP = "<img src=x onerror=alert(1)> & {{ 7 * 7 }}"
TOKEN = "a-token-for-the-tests"
ELSEWHERE = "192.0.2.7"


@pytest.fixture(autouse=True)
def no_fitting_process(monkeypatch):
    monkeypatch.setattr(Estimator, "latest", lambda *arguments: {})


def client(folder, **options):
    return TestClient(create_app(folder, **options), base_url="http://127.0.0.1:8765")


def test_a_run_is_followed_through_a_torn_line_and_a_resumption(tmp_path):
    browser = client(tmp_path)
    assert browser.get("/?run=a").status_code == 404
    with Replay(tmp_path / "a") as run:
        run.until(FIRST_SCAN + 3)
        page = browser.get("/?run=a").text
    last = DOCUMENTS[FIRST_SCAN + 2][1]["data"]
    assert "scan of ref1,ref2: 3 points" in page
    assert f"{last['counter_pairs'][0][1]:,}" in page and f"{last['counter_singles'][1]:,}" in page
    assert f"{100 * last['progress']:.0f} %" in page and " left" in page
    with (tmp_path / "a/documents-001.jsonl").open("ab") as file:
        file.write(b'{"line":99,"name":"ev')
    with Replay(tmp_path / "a", run.done) as resumed:
        resumed.until(FIRST_SCAN + 4)
        page = browser.get("/?run=a").text
    assert "4 points" in page and "cannot be read" not in page


def test_a_new_run_in_the_same_folder_is_not_mixed_with_the_old(tmp_path):
    browser = client(tmp_path)
    for points in (3, 1):
        shutil.rmtree(tmp_path / "a", ignore_errors=True)
        with Replay(tmp_path / "a") as run:
            run.until(FIRST_SCAN + points)
        assert f": {points} points" in browser.get("/?run=a").text


def test_only_what_changed_is_sent_again(tmp_path):
    finished_run(tmp_path / "a")
    browser = client(tmp_path)
    (first,) = browser.get("/news").json()
    assert browser.get("/news", params={"shown": first["stamp"]}).json()[0]["html"] is None
    finished_run(tmp_path / "b")
    assert "run=b" in browser.get("/news", params={"shown": first["stamp"]}).json()[0]["html"]


@pytest.mark.slow
def test_the_matrix_so_far_or_the_reason_for_none(tmp_path):
    with Replay(tmp_path) as run:
        run.until(4)
        assert estimate(tmp_path)["reason"]
        run.until(len(DOCUMENTS))
    found = json.loads(json.dumps(estimate(tmp_path)))
    assert 0 < found["error"] < 0.05 and len(found["figures"]) == 2


def test_half_a_scan_is_not_fitted():
    assert list(_without_open_scan(DOCUMENTS[: FIRST_SCAN + 4])) == DOCUMENTS[:FIRST_SCAN]
    assert list(_without_open_scan(DOCUMENTS)) == DOCUMENTS


def test_a_question_to_the_operator_shows_until_it_is_answered(tmp_path, monkeypatch):
    browser, seen = client(tmp_path), []

    def answer(operator, question, *arguments):
        seen.append((question, html.unescape(browser.get("/?run=a").text), browser.get("/").text))

    monkeypatch.setattr("lab_driver.devices.drivers._operator.Operator.ask", answer)
    content = bench.simulated_bench(2, router={"driver": "manual"})
    bench.rates(content, lambda rates: None, inputs=[1, 0], duration_s=0.2, out=tmp_path / "a")
    ((question, page, listing),) = seen
    assert "source 1 to input 2" in question and question in page and ">waiting<" in listing
    assert "operator" not in browser.get("/?run=a").text


def test_damage_is_shown_and_hides_no_other_run(tmp_path):
    finished_run(tmp_path / "good")
    (finished_run(tmp_path / "manifest") / "run.json").write_text("[")
    log = finished_run(tmp_path / "log") / "documents-001.jsonl"
    log.write_bytes(log.read_bytes().replace(b"66612", b"66613"))
    browser = client(tmp_path)
    assert browser.get("/").text.count(">damaged<") == 1
    assert "cannot be read" in browser.get("/?run=manifest").text
    assert "a line is damaged" in browser.get("/?run=log").text


def test_text_stays_text(tmp_path):
    with Replay(tmp_path / MARKUP) as run:
        run.until(3)
        run.store("stop", DOCUMENTS[-1][1] | {"exit_status": "fail", "reason": MARKUP})
    browser = client(tmp_path)
    for page, times in ((browser.get("/"), 1), (browser.get("/", params={"run": MARKUP}), 3)):
        assert "<img src=x" not in page.text
        assert html.unescape(page.text).count(MARKUP) == times
        assert "script-src 'self'" in page.headers["content-security-policy"]


def test_nothing_outside_the_folder_is_served_and_nothing_is_changed(tmp_path):
    root, outside = tmp_path / "runs", finished_run(tmp_path / "outside")
    for folder in (outside, finished_run(root / "own")):
        (folder / "report.html").write_text(f"report of {folder.name}")
    (root / "linked").symlink_to(outside)
    (finished_run(root / "leaky") / "report.html").symlink_to(outside / "report.html")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    browser = client(root)
    report = browser.get("/report?run=own")
    assert report.text == "report of own" and "sandbox" in report.headers["content-security-policy"]
    for name in ("../outside", str(outside), "own/../../outside", "linked", "leaky", "\0", "", "."):
        for path in ("/", "/report"):
            assert browser.get(path, params={"run": name}).status_code == 404, name
    assert "linked" not in browser.get("/").text
    assert browser.get("/own/run.json").status_code == 404
    assert {browser.request(verb, "/").status_code for verb in ("POST", "PUT", "DELETE")} == {405}
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


@pytest.mark.parametrize(
    ("header", "at_home", "shared"),
    [
        ("localhost:9000", 200, 200),
        ("[::1]:8765", 200, 200),
        (f"{ELSEWHERE}:8765", 400, 200),
        ("lab.example", 200, 200),
        ("other.example:8765", 400, 400),
        ("127.0.0.1.example", 400, 400),
        ("localhost@other.example", 400, 400),
        ("", 400, 400),
    ],
)
def test_the_host_header_is_checked(tmp_path, header, at_home, shared):
    for host, status in (("127.0.0.1", at_home), (ELSEWHERE, shared)):
        browser = client(tmp_path, host=host, token=TOKEN, names=["Lab.example"])
        assert browser.get(f"/?token={TOKEN}", headers={"host": header}).status_code == status


def test_any_other_address_needs_a_token(tmp_path):
    for host in (ELSEWHERE, "0.0.0.0", "::", ""):
        with pytest.raises(InputError, match="needs a token"):
            create_app(tmp_path, host=host)
        assert len({token_for(host, None) for _ in range(2)}) == 2
    with pytest.raises(InputError, match="12 or more"):
        create_app(tmp_path, host=ELSEWHERE, token="")
    assert token_for("127.0.0.1", None) is None
    assert address(ELSEWHERE, 80, TOKEN) == f"http://{ELSEWHERE}:80/?token={TOKEN}"
    browser = client(tmp_path, host=ELSEWHERE, token=TOKEN)
    for path in ("/", "/news", "/report?run=a", "/viewer.js", "/?token=wrong", "/?token=é"):
        assert browser.get(path).status_code == 403
    assert browser.get(f"/?token={TOKEN}").status_code == 200
    assert browser.get("/news").status_code == 200


def test_a_missing_folder_is_refused(cli):
    refused = cli("view", "nowhere")
    assert refused.code == 2 and "nowhere: no such folder" in refused.err
