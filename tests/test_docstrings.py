"""Each public function says what it returns, and has an example that runs as it is written."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
RECORD = (ROOT / "tests" / "samples" / "public.txt").read_text("utf-8")
PACKAGES = {*re.findall(r"(?m)^([a-z_.]+)\.\w+(?: |$)", RECORD), "viewer"} - {"cli"}
# One never returns, and the other needs a server. The viewer's and the stack's tests run them.
WITHOUT_EXAMPLE = {"viewer.serve", "runs.send_to_tiled"}
# These work only inside a protocol, and examples/own_protocol.py shows them there.
STUBS = "plans.stubs."


def public_names(package):
    module = import_module(f"lab_driver.{package}")
    return {name: getattr(module, name) for name in module.__all__}


PUBLIC = {
    f"{package}.{name}": value
    for package in sorted(PACKAGES)
    for name, value in public_names(package).items()
    if inspect.isfunction(value) or inspect.isclass(value)
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
# A name that two packages export is run once, in the package that defines it.
WITH_EXAMPLES = [
    name
    for name, value in PUBLIC.items()
    if ">>> " in (value.__doc__ or "")
    and value.__module__.startswith(f"lab_driver.{name.rpartition('.')[0]}")
]
EXAMPLES = {name: PUBLIC[name].__doc__ for name in WITH_EXAMPLES} | {
    package: text
    for package in sorted(PACKAGES)
    if ">>> " in (text := import_module(f"lab_driver.{package}").__doc__)
}


def says_what_it_returns(function):
    # A plan's own result is the last argument of its generator's type.
    nothing = re.search(
        r"^None$|Generator\[.*None(Type)?\]$", str(function.__annotations__["return"])
    )
    return nothing or re.search(r"\b(return|returns|yield)\b", function.__doc__, re.IGNORECASE)


def test_every_public_function_says_what_it_returns():
    assert len(FUNCTIONS) > 100
    assert [name for name, each in FUNCTIONS.items() if not says_what_it_returns(each)] == []


def test_every_public_function_has_an_example():
    tested = [PUBLIC[name] for name in WITH_EXAMPLES]
    lacking = {name for name, each in FUNCTIONS.items() if each not in tested}
    assert {name for name in lacking if not name.startswith(STUBS)} == WITHOUT_EXAMPLE


def test_no_example_in_the_source_is_left_unrun():
    folders = ("lab_driver", "devices", "plans", "simulators")
    sources = {file.resolve() for each in folders for file in (ROOT / each).rglob("*.py")}
    written = sum(file.read_text("utf-8").count(">>> ") for file in sources)
    assert written == sum(text.count(">>> ") for text in EXAMPLES.values())


@pytest.mark.manual
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_holds_with_only_the_public_names_of_its_package(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {} if name in PACKAGES else public_names(name.rpartition(".")[0])
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], known, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
