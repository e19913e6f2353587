PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-default-flags test-oldest test-newest lint docs wheel

demo: $(VENV)/.installed
	$(BIN)/harmonium demo

# Compiling is most of the time that the tests and the manual take. So their processes share a cache,
# and XLA makes slower code in a third of the time. A flag that it does not know would abort it.
QUICK := --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 \
	--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true
CACHED := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.2
QUICKLY := for flag in $(QUICK); do \
	XLA_FLAGS=$$flag $(BIN)/python -c 'import jax; jax.devices()' 2>/dev/null \
	&& export XLA_FLAGS="$$flag $$XLA_FLAGS"; done; $(CACHED)
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --durations 10

test: $(VENV)/.installed-dev
	$(QUICKLY) $(PYTEST) $(ARGS)

# The tests of the code that users get.
test-default-flags: $(VENV)/.installed-dev
	XLA_FLAGS= $(CACHED) $(PYTEST) -m default_flags $(ARGS)

test-oldest:
	PYTHON=$(PYTHON) bash .ci/check-oldest

test-newest:
	bash .ci/check-newest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# Writes build/site. RUN=3_* runs the code of those notebooks and pages only, and RUN= of none.
RUN ?= *
docs: $(VENV)/.installed-dev
	$(QUICKLY) NO_MKDOCS_2_WARNING=1 \
		DOCS_RUN='$(RUN)' PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

wheel: $(VENV)/.installed-dev
	$(BIN)/python -m build --wheel

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
