"""Every released name, argument and flag is still there. Run this file to record new ones."""

import inspect
from importlib import import_module
from pathlib import Path

import typer

from lab_driver.cli._app import app

RECORD = Path(__file__).parent / "samples" / "public.txt"
PACKAGES = (
    *("bench", "characterization", "cli", "decomposition", "devices", "devices.drivers", "errors"),
    *("formats", "multiphoton", "offline", "optics", "plans", "report", "representations"),
    *("runs", "simulators", "simulators.emulators", "study", "timetags"),
)
ADDED_BY_LIBRARIES = ("component_names", "subscriptions", "model_config")


def arguments(function):
    """Each argument as ``name``, then ``@place`` if it has one, then ``?`` if it is optional."""
    parameters = inspect.signature(function).parameters.values()
    return [
        {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind)
        or each.name
        + f"@{place}" * (each.kind != each.KEYWORD_ONLY)
        + "?" * (each.default is not each.empty)
        for place, each in enumerate(parameters)
    ]


def members(kind):
    """What a class has from us, and not from Ophyd, PyMeasure or pydantic."""
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("lab_driver.")]
    found = {name: None for base in ours for name in inspect.get_annotations(base)}
    found |= {name: value for base in ours for name, value in vars(base).items()}
    return {
        name: getattr(kind, name) if isinstance(value, classmethod | staticmethod) else value
        for name, value in found.items()
        if name == "__init__" or not (name.startswith("_") or name in ADDED_BY_LIBRARIES)
    }


def is_function(value):
    return callable(value) and inspect.isroutine(value)


def surface():
    found = {}
    for package in PACKAGES:
        module = import_module(f"lab_driver.{package}")
        for name in module.__all__:
            value = found[f"{package}.{name}"] = getattr(module, name)
            if inspect.isclass(value):
                found |= {f"{package}.{name}.{key}": each for key, each in members(value).items()}
    found = {name: arguments(v) if is_function(v) else [] for name, v in found.items()}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"lab-driver:{name}"] = [
            (flag if flag.startswith("-") else f"{flag}@{place}") + "?" * (not each.required)
            for place, each in enumerate(command.params)
            for flag in each.opts
        ]
    return found


def recorded():
    return {name: rest for name, *rest in map(str.split, RECORD.read_text("utf-8").splitlines())}


def breaks(released, now):
    lost = [name for name in released if name not in now]
    for name in released.keys() & now.keys():
        before, after = released[name], now[name]
        lost += [f"{name} {each}" for each in before if not {each, f"{each}?"} & set(after)]
        lost += [
            f"{name} needs {each}" for each in after if each[-1] not in "?*" and each not in before
        ]
    return sorted(lost)


def test_what_was_released_can_still_be_called():
    assert breaks(recorded(), surface()) == []


def test_nothing_is_public_by_accident():
    assert surface() == recorded()


def test_a_break_is_told_from_an_addition():
    released = {"f": ["a@0", "b?"], "g": []}
    assert breaks(released, {"f": ["a@0?", "b?", "c?"], "g": [], "h": ["x@0"]}) == []
    assert breaks(released, {"f": ["c@0", "a@1"]}) == [
        *("f a@0", "f b?", "f needs a@1", "f needs c@0", "g")
    ]


if __name__ == "__main__":
    if lost := breaks(recorded(), surface()):
        raise SystemExit(f"this would break: {', '.join(lost)}")
    lines = (" ".join([name, *rest]) + "\n" for name, rest in sorted(surface().items()))
    RECORD.write_text("".join(lines), "utf-8", newline="\n")
