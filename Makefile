PYTHON ?= python3
BIN := .venv/bin
IN_PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
C_FILES := $(wildcard rtaec/export/c/*.[ch] examples/c/*.c tests/export/*.c tools/benchmarks/*.c)

.PHONY: demo test test-slow lint lint-exports

demo: .venv/installed
	$(BIN)/rtaec demo --report rtaec-demo/report.html

test: .venv/installed-dev
	$(BIN)/rtaec compile
	$(BIN)/pytest -m "not slow" $(IN_PARALLEL) --durations 5

test-slow: .venv/installed-train node_modules
	$(BIN)/rtaec compile
	$(BIN)/pytest -m "slow and not real_time" $(IN_PARALLEL) --durations 10
	$(BIN)/pytest -m real_time --durations 10

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-exports: .venv/installed-dev node_modules
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/python -m tools.lint_c
	npm run --silent lint

node_modules: package-lock.json
	npm ci --silent
	touch $@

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
