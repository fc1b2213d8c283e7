PYTHON ?= python3
VENV ?= .venv
NUTPIE ?= .venv-nutpie
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
COMPILERS ?= g++ clang++
COMPILED_TESTS := tests/tracing \
	tests/pyro/test_models.py::test_constrained_sites_with_a_support_that_moves \
	tests/pyro/test_log_likelihood.py::test_loo_is_exact_leave_one_out_and_ranks_models

.PHONY: demo test test-slow test-compilers clang triton lint paper benchmarks nutpie

demo: $(VENV)/.installed
	$(BIN)/torch-spla

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m slow

# The tests that build C++, with each compiler.
test-compilers: $(VENV)/.installed-test
	set -e; for compiler in $(COMPILERS); do \
		$$compiler --version; \
		CXX=$$compiler $(BIN)/python -m pytest --quiet --numprocesses 2 -m "not slow" $(COMPILED_TESTS); \
	done

# Debian's package, which needs root. Elsewhere, install clang as the system does.
clang:
	command -v clang++ || { apt-get update --quiet && \
		DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends clang; }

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

benchmarks: $(VENV)/.installed-benchmarks $(if $(DATA),nutpie)
	$(BIN)/python -m benchmarks --nutpie "$(NUTPIE)" $(if $(DATA),--data "$(DATA)") $(FLAGS)

# An environment of its own, since PyMC pins another Numba.
nutpie: $(NUTPIE)/.installed

$(NUTPIE)/.installed: benchmarks/nutpie-requirements.txt
	$(PYTHON) -m venv $(NUTPIE)
	$(NUTPIE)/bin/python -m pip install --quiet --requirement $<
	touch $@

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(PIP) --editable ".[$*]"
	touch $@
