PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-unflagged test-newest lint docs notebooks bench paper

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp file for each extra, so that a target installs only what it needs.
# Most of pip's time is byte-compiling, on one core and with the packages' own tests.
.PRECIOUS: .venv/%.installed
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch $@

demo: .venv/files.installed
	$(BIN)/fstjax calibrate calibration/data/synthetic_chain.csv --model mixture --piecewise --out fit.json
	$(BIN)/fstjax price --fit fit.json --style american --maturity 0.5 --strike 80:120:5

test: .venv/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: .venv/test.installed
	$(BIN)/python -m pytest -n 2 -m slow

# The tests set XLA flags that compile faster. These run as a user's program does, with none.
test-unflagged: .venv/test.installed
	XLA_FLAGS= $(BIN)/python -m pytest -m unflagged

# What a new user gets: a recent Python, the newest dependencies, a wheel and no XLA flags. TESTS= chooses other tests.
NEWEST := .venv/newest
TESTS ?= -m newest
test-newest:
	.ci/newest-python $(NEWEST)
	rm -rf build
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager ".[test]"
	XLA_FLAGS= $(NEWEST)/bin/pytest -n 2 $(TESTS)

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site, in build/site. A warning, such as a link that leads nowhere, fails it.
docs: .venv/docs.installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

# Checks that they run. To store new outputs, add --inplace.
notebooks: .venv/notebooks.installed
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter execute

bench: .venv/bench.installed
	$(BIN)/python benchmarks/strip.py
	$(BIN)/python benchmarks/spread.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/term_sheets.py
	$(BIN)/python benchmarks/simulation_speed.py
	$(BIN)/python benchmarks/variance.py
	$(BIN)/python benchmarks/local_volatility.py
	$(BIN)/python benchmarks/frontier.py

paper: .venv/files.installed
	$(BIN)/python benchmarks/paper.py
