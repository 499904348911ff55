PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
CUDA_COMPILER := $(VENV)/cuda-compiler
EXPERIMENT := PYTHONPATH=experiments $(BIN)/python -m

.PHONY: demo test test-slow test-all lint bench gpu-check reproduce studies notebooks docs tutorial

demo: $(VENV)/.has-nifti
	$(BIN)/jaxwalk demo

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow and not optimised' --fast-compile
	$(PYTEST) -m 'not slow and optimised'

test-slow: $(VENV)/.has-test
	$(PYTEST) -m 'slow and not optimised' --fast-compile
	$(PYTEST) -m 'slow and optimised'

test-all: $(VENV)/.has-test
	$(PYTEST)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.has-bench
	$(EXPERIMENT) benchmark.speed $(SECTIONS)
	$(if $(SECTIONS),,$(EXPERIMENT) benchmark.memory)

gpu-check: $(CUDA_COMPILER)
	PYTHONPATH=experiments:$(CUDA_COMPILER) $(BIN)/python -m gpu.check

reproduce: $(VENV)/.has-nifti
	$(EXPERIMENT) paper.figures
	$(EXPERIMENT) paper.table

studies: $(VENV)/.has-dev
	for study in sampler_accuracy field_accuracy rough_fields sensitivity tensor_recovery \
		fit_coverage fibre_recovery brain_scan; do $(EXPERIMENT) studies.$$study || exit 1; done

notebooks: $(VENV)/.has-dev
	ls docs/notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 $(BIN)/jupyter-execute

docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

tutorial: $(VENV)/.has-nifti
	$(EXPERIMENT) tutorial

# Installs the package with one extra, and again whenever pyproject.toml changes.
$(VENV)/.has-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxwalk needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# Apart from the environment, where JAX would look for a GPU at every start.
$(CUDA_COMPILER): $(VENV)/.has-test
	rm -rf $@ $@.partial
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install --quiet --no-deps --target $@.partial jax-cuda12-pjrt==$$version \
		jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	mv $@.partial $@ && touch $@
