PYTHON ?= python3
BIN := .venv/bin
# Idle BLAS threads would spin on the cores that the other test processes need.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow docs lint bench

demo: .venv/demo
	$(BIN)/python examples/flights.py

test: .venv/dev
	$(PYTEST) -m "not slow"

test-slow: .venv/dev
	$(PYTEST) -m slow

# The pages' code runs after the build, so that the site gets the plots as they are drawn now.
docs: .venv/docs
	$(BIN)/mkdocs build --strict
	$(BIN)/python -m tests.pages --images site/images

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench
	$(BIN)/python -m bench $(SUITES)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One marker file for each extra that has been installed.
.venv/demo .venv/dev .venv/docs .venv/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$(@F)]"
	touch $@
