PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo paper test lint

demo: $(VENV)/.installed
	$(VENV)/bin/mpirun -n $(RANKS) $(VENV)/bin/cpgf run jobs/demo.toml -o out/demo.h5
	$(VENV)/bin/cpgf plot out/demo.h5 -o out/demo.png

paper: $(VENV)/.installed
	$(VENV)/bin/mpirun -n $(RANKS) $(VENV)/bin/python -m paper

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n 2

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/.installed: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable ".[mpich]"
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[mpich,dev]"
	touch $@
