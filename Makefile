PYTHON ?= python3
BIN := .venv/bin
# OpenBLAS settings that some machines carry would hide its fastest kernels.
MEASURE := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python

.PHONY: demo test lint benchmark paper

demo: .venv/.base
	$(BIN)/hankelgp demo

test: .venv/.test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 -m "not threaded"
	$(BIN)/pytest -q -m threaded

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.benchmark
	$(MEASURE) benchmarks/summary.py
	$(MEASURE) benchmarks/methods.py
	$(MEASURE) benchmarks/end_to_end.py

paper: .venv/.base
	$(MEASURE) benchmarks/paper.py --data "$(DATA)"

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
