"""The content of a bench file that needs no hardware."""

from typing import Any

from lab_driver.bench._assembly.polarization_settings import polarization_sections


def simulated_bench(modes: int, *, internal: int = 1, **sections: Any) -> dict[str, Any]:
    """Return the content of a bench file whose instruments are all simulated.

    Each keyword is a section of the file, such as ``simulation={"seed": 3}``. Its keys are added to
    that section's. With ``internal=2`` each path holds two polarizations, with two quarter-wave
    plates before it, and two and a polarizing splitter behind it.

    Examples
    --------
    >>> content = simulated_bench(3, simulation={"flaws": "ordinary"})
    >>> content["modes"], content["counter"]
    (3, {'driver': 'simulated'})
    """
    content: dict[str, Any] = {
        "modes": modes,
        "stages": [{"driver": "simulated"}, {"driver": "simulated"}],
        **{role: {"driver": "simulated"} for role in ("counter", "spectrometer", "router")},
    }
    content |= polarization_sections(modes, internal, lambda: {"driver": "simulated"})
    return with_sections(content, sections)


def with_sections(content: dict[str, Any], sections: dict[str, Any]) -> dict[str, Any]:
    """Add keys to a bench's sections. One that names another driver is replaced."""
    for name, given in sections.items():
        merge = isinstance(given, dict) and name in content and "driver" not in given
        content[name] = content[name] | given if merge else given
    return content
