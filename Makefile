PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# The formulas against independent references, and the public call of every tracker.
QUICK := denoiser linear em element observation delay_window acquisition wideband_maths real_graph trackers formats adc

.PHONY: install train evaluate test quick bench

install: .venv/installed

train: .venv/installed
	$(BIN)/python scripts/train.py $(ARGS)

evaluate: .venv/installed
	$(BIN)/python scripts/evaluate.py $(ARGS)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist worksteal -q $(ARGS)

quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist worksteal -q $(QUICK:%=tests/test_%.py) $(ARGS)

bench: .venv/installed
	$(ONE_THREAD) $(BIN)/python -m benchmarks.build
	$(ONE_THREAD) $(BIN)/python -m benchmarks.realtime
	$(ONE_THREAD) $(BIN)/python -m benchmarks.compact
	$(ONE_THREAD) $(BIN)/python -m benchmarks.exported
	$(ONE_THREAD) $(BIN)/python -m benchmarks.speed
	$(ONE_THREAD) $(BIN)/python -m benchmarks.scaling
	$(ONE_THREAD) $(BIN)/python -m benchmarks.wideband
	$(ONE_THREAD) $(BIN)/python -m benchmarks.recordings

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@
