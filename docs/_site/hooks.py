"""MkDocs hooks: add the generated reference and the examples, and complete the navigation."""

import os
import re
import shutil
import sys
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")
sys.path.insert(0, str(Path(__file__).parent))

import reference

ROOT = Path(__file__).parents[2]
MAPPED_FOLDERS = ("devices", "plans", "simulators")
EQUATION = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.MULTILINE | re.DOTALL)


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Copy the source as it is installed, with each stub's imports added to its lazy module."""
    copy = ROOT / "build" / "manual-source" / "lab_driver"
    shutil.rmtree(copy, ignore_errors=True)
    skipped = shutil.ignore_patterns("__pycache__", *MAPPED_FOLDERS)
    shutil.copytree(ROOT / "lab_driver", copy, ignore=skipped)
    for folder in MAPPED_FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=skipped)
    for module in copy.rglob("*.py"):
        text, stub = module.read_text("utf-8"), module.with_suffix(".pyi")
        if stub.exists():
            text += stub.read_text("utf-8")
            stub.unlink()
        # Griffe would take a docstring's choices for types, and the first for the default.
        module.write_text(re.sub(r"(?m)^( +\w+ : )\{(.*)\}", r"\1one of \2", text), "utf-8")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, text in reference.pages().items():
        files.append(File.generated(config, f"reference/{path}", content=text))
    for example in (ROOT / "examples").rglob("*.py"):
        path = example.relative_to(ROOT).as_posix()
        text = f"# {path}\n\n````python\n{example.read_text('utf-8')}````\n"
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{path}.md", content=text, inclusion=unlisted))
    pages = {file.src_uri for file in files.documentation_pages() if file.inclusion.is_in_nav()}
    config.nav = _expanded(config.nav, sorted(pages - _named(config.nav)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Typeset the equations, and turn links to the examples, outside the docs, to their pages."""
    markdown = EQUATION.sub(lambda found: _typeset(found[1]), markdown)
    up = "../" * page.file.src_uri.count("/")
    return re.sub(rf"\]\({re.escape(up)}\.\./(examples/[^)]+\.py)\)", rf"]({up}\1.md)", markdown)


def _typeset(latex: str) -> str:
    """Return an equation as MathML, which browsers draw without fetching a script or a font."""
    # Unlike TeX, they put no space about a function's name, and too much about a bar.
    latex = re.sub(r"\\(ln|cos|exp)\b", r"\\,\g<0>\\,", latex)
    latex = re.sub(r"(?<!left)(?<!right)\|(.*?)\|", r"{\\left|\1\\right|}", latex)
    return f'<div class="equation">{convert(latex, display="block")}</div>'


def _named(entry: Any) -> set[str]:
    if isinstance(entry, str):
        return {entry}
    return set().union(*map(_named, entry.values() if isinstance(entry, dict) else entry))


def _expanded(entries: Any, waiting: list[str]) -> Any:
    """Return the entries with each pattern replaced by the pages that it takes from ``waiting``."""
    if isinstance(entries, str):
        return entries
    found: list[Any] = []
    for entry in entries:
        if isinstance(entry, dict):
            found.append({title: _expanded(inner, waiting) for title, inner in entry.items()})
        elif "*" in entry:
            found += [page for page in waiting if fnmatch(page, entry)]
            waiting[:] = [page for page in waiting if not fnmatch(page, entry)]
        else:
            found.append(entry)
    return found
