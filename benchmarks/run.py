"""Regenerate every page under docs/benchmarks, or those of the scripts named.

The peers are installed into an environment of their own, under .venv-benchmarks.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).parent


def environment():
    folder = HERE.parent / ".venv-benchmarks"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    peers = [part for file in HERE.glob("requirements-*.txt") for part in ("-r", file)]
    install = [python, "-m", "pip", "install", "--quiet", "-e", f"{HERE.parent}[test]", *peers]
    subprocess.run(install, check=True)
    return python


def main():
    scripts = {file.stem: file for file in sorted(HERE.glob("[a-z]*.py")) if file.stem != "run"}
    names = sys.argv[1:] or list(scripts)
    if unknown := set(names) - set(scripts):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(scripts)}")
    python = environment()
    failed = [name for name in names if subprocess.run([python, scripts[name]]).returncode]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
