PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint

demo: .venv/installed
	$(BIN)/rtaec demo --report rtaec-demo/report.html

test: .venv/installed-dev
	$(BIN)/rtaec compile
	$(BIN)/pytest -m "not slow" --numprocesses auto --maxprocesses 8 --dist worksteal

# One at a time, since some of them run in real time.
test-slow: .venv/installed-train
	$(BIN)/rtaec compile
	$(BIN)/pytest -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-train: .venv/installed-dev
	$(BIN)/pip install --quiet --editable ".[train]"
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/pip install --quiet rir-generator || echo "rir-generator needs a compiler here, so its test will skip"
	touch $@
