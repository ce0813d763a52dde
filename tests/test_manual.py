"""Every command in the manual, and every example, runs as it is written."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

from lab_driver.formats import load_result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]
WITH_BLOCKS = [p for p in PAGES if p not in TUTORIALS and BLOCK.search(p.read_text("utf-8"))]


def name(path):
    return path.relative_to(ROOT).as_posix()


def run(arguments, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


def run_blocks(page, tmp_path):
    steps = [
        code
        if language == "python"
        else f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)"
        for language, code in BLOCK.findall(page.read_text("utf-8"))
    ]
    (tmp_path / "page.txt").write_text("\n".join(steps), encoding="utf-8")
    (tmp_path / "work").mkdir(exist_ok=True)
    run(["-c", "exec(open('../page.txt', encoding='utf-8').read())"], tmp_path / "work")


@pytest.mark.manual
@pytest.mark.parametrize("page", WITH_BLOCKS, ids=name)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path):
    run_blocks(page, tmp_path)


@pytest.mark.manual
def test_the_tutorials_run_in_order_in_one_folder(tmp_path):
    for page in TUTORIALS:
        run_blocks(page, tmp_path)

    def result(folder):
        return load_result(tmp_path / "work" / folder)

    # What the text tells the reader to expect.
    assert all(result(folder).model_fits for folder in ("first", "tritter-result", "night"))
    assert abs(result("tritter-result").matrix) == pytest.approx(3**-0.5, abs=0.01)
    assert result("night").gamma.value > 0.9


@pytest.mark.manual
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_an_example_runs(example, tmp_path):
    run([str(example)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / unquote(link)).exists()] == []
