PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test lint bench results reproduce models

demo: $(READY)
	$(BIN)/cnnc models/tinynet.onnx --target mesh5x5 --simulate --verify

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python benchmarks/speed.py $(BENCH)

results: $(READY)
	$(BIN)/python benchmarks/networks.py

reproduce: $(READY)
	$(BIN)/python benchmarks/reproduce.py

models: $(READY)
	$(BIN)/python models/build.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q backends cnnc compiler grammars runtime_sim
	touch $@
