PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint trials docs browser notebooks references

run: .venv/.installed
	$(BIN)/epiopt run dynamic-signal

test: .venv/.dev
	$(BIN)/pytest -q -n 2

browser: .venv/.dev
	$(BIN)/pytest -q tests/browser

notebooks: .venv/.dev
	$(BIN)/pytest -q -n 2 tests/notebooks

trials: .venv/.installed
	$(BIN)/python benchmarks/trials.py 2000

references: .venv/.installed
	$(BIN)/python benchmarks/control_suite.py

docs: .venv/.dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed
