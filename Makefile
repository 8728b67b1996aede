PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
DEVICE ?= gpu
SANITIZER ?= compute-sanitizer --error-exitcode 1
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo paper paper-full test lint docs gpu-check

demo: $(VENV)/.installed
	$(VENV)/bin/mpirun -n $(RANKS) $(VENV)/bin/cpgf run jobs/demo.toml -o out/demo.h5
	$(VENV)/bin/cpgf plot out/demo.h5 -o out/demo.png

paper: $(VENV)/.installed
	$(VENV)/bin/mpirun -n $(RANKS) $(VENV)/bin/python -m paper

# The paper's own sizes, in an environment with the extra "gpu". ONLY="table1 dos" picks some jobs.
paper-full:
	$(LAUNCHER) $(PYTHON) -m paper --full --device $(DEVICE) $(if $(ONLY),--only $(ONLY))

# One thread each, since the two workers fill two cores. The tests of threads ask for their own.
test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(VENV)/bin/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.installed-docs
	$(VENV)/bin/mkdocs build

# On a real card, in .venv if there is one and else in the active Python. It needs the extras "gpu" and "dev".
# GPUQT=program adds that peer. Every part runs even if one before it fails.
gpu-check:
	status=0; \
	$(PYTHON) -m pytest --card -m gpu -q || status=1; \
	$(PYTHON) -m benchmarks.gpu --repeats 1 $(if $(GPUQT),--gpuqt $(GPUQT)) || status=1; \
	$(SANITIZER) $(PYTHON) -m pytest --card --no-pool -m gpu -q tests/test_conformance.py tests/test_gpu_tiles.py tests/test_gpu_batches.py || status=1; \
	$(SANITIZER) --tool racecheck $(PYTHON) -m pytest --card -m gpu -q tests/test_gpu_tiles.py -k whole || status=1; \
	exit $$status

$(VENV)/.installed: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable ".[mpich]"
	$(VENV)/bin/python -m compileall -q cpgf_mpi
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[mpich,dev]"
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[mpich,docs]"
	touch $@
