# Each target sets up what it needs, in .venv. Name another interpreter with PYTHON=...
PYTHON ?= python3
BIN := .venv/bin

# Editors do not follow the mapping of these folders into the package, but they follow links.
LINKS := lab_driver/devices lab_driver/plans lab_driver/simulators

.PHONY: demo test docs benchmarks links

demo: .venv/installed
	$(BIN)/lab-driver demo --flaws ordinary

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto

docs: .venv/installed-docs
	$(BIN)/python -m mkdocs build

benchmarks: .venv/installed-test
	$(BIN)/python benchmarks/run.py

links: $(LINKS)

$(LINKS):
	ln -s ../$(@F) $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python $(LINKS)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/python $(LINKS)
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/python $(LINKS)
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@ .venv/installed
