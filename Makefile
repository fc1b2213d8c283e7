PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow triton lint paper benchmarks

demo: $(VENV)/.installed
	$(BIN)/torch-spla

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m slow

# Without its dependencies, so that it also sits beside torch's CPU build.
triton: $(VENV)/.installed
	$(BIN)/python -c "import triton" 2>/dev/null || $(PIP) --no-deps triton

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/.installed
	$(BIN)/python examples/laplace_toy.py
	$(BIN)/python examples/paper_trend_filtering.py $(GRAPH)

benchmarks: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(FLAGS)

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(PIP) --editable ".[$*]"
	touch $@
