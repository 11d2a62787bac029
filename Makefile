PYTHON ?= python3
BIN := .venv/bin

.PHONY: test lint

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp file for each extra, so that a target installs only what it needs.
.PRECIOUS: .venv/%.installed
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

test: .venv/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
