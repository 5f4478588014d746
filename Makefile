PYTHON ?= python3
BIN := .venv/bin
# pip would compile on one core what it installs, and more than is ever imported.
INSTALL := $(BIN)/pip install -q --no-compile -c constraints.txt
# Little or nothing is imported from these folders, and Python compiles that when it is.
SELDOM := tests|testing|pip|setuptools|mypyc?|networkx|pytorch_lightning|debugpy|jedi|lexers|dialects
SELDOM := $(SELDOM)|physics|sklearn|onnx|torchgen|pymdownx|varLib|_inductor/(codegen|kernel|fx_passes)
COMPILE := $(BIN)/python -W ignore -m compileall -qq -x 'site-packages/(.*/)?($(SELDOM))/' .venv/lib
# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick types suite bench docs

run: .venv/runnable
	$(BIN)/python train/unrolled_gabp.py $(ARGS)

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) -j 2 --no-print-directory types suite

quick: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

types:
	$(BIN)/mypy

suite:
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[sionna,fpylll,cvxpy]"
	set -e; for name in detectors scaling kbest sampling ldpc lattices compute_forward \
	    beamforming aggregation priors function_codes quantized; do \
	    $(BIN)/python benchmarks/$$name.py; done

docs: .venv/documenting
	rm -rf site
	$(BIN)/python docs/reference.py site

# What the main job needs, and no more. While pip works, another core compiles what is there.
.venv/library: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(COMPILE) -j 1 & $(INSTALL) -e . && wait
	touch $@

.venv/runnable: .venv/library
	$(COMPILE) -j 0 || true
	touch $@

.venv/installed: .venv/library
	$(COMPILE) -j 1 & $(INSTALL) -e ".[test]" && wait
	touch $@

.venv/documenting: .venv/library
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	touch $@
