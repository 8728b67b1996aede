PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
DEVICE ?= gpu
OUT ?= out/gpu
SANITIZER ?= compute-sanitizer --error-exitcode 1 --print-limit 20
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo paper paper-full test test-quick lint docs gpu-check gpu-tests gpu-benchmark gpu-sanitizer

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

test-quick: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(VENV)/bin/pytest -n 2 --dist worksteal -m quick

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.installed-docs
	$(VENV)/bin/mkdocs build

# The checks on a real card, in .venv if there is one and else in the active Python. They need the extra "gpu",
# pytest, pytest-xdist and hypothesis. Each is ended before it has taken 10 minutes, and leaves its logs in $(OUT).
gpu-tests gpu-benchmark gpu-sanitizer: SHELL := bash
gpu-tests gpu-benchmark gpu-sanitizer: .SHELLFLAGS := -o pipefail -c
IN_TIME := timeout --signal INT --kill-after 15 560
# By name, since the other files need packages that a bare node lacks.
GPU_TEST_FILES = $(shell grep -rl --include='test_*.py' --exclude-dir=mpi mark.gpu tests | sort)
ON_CARD ?= --card
GPU_PYTEST = $(PYTHON) -m pytest $(ON_CARD) -m gpu -q -p no:cacheprovider
MEMCHECK = $(IN_TIME) $(SANITIZER) --report-api-errors no $(GPU_PYTEST) --no-pool

gpu-check:
	$(MAKE) --keep-going --jobs 1 gpu-tests gpu-benchmark gpu-sanitizer

gpu-tests:
	mkdir -p $(OUT)
	OMP_NUM_THREADS=1 $(IN_TIME) $(GPU_PYTEST) -n auto --maxprocesses 8 --dist worksteal $(GPU_TEST_FILES) 2>&1 | tee $(OUT)/tests.log

# GPUQT=program adds that peer, and SCALE=0.1 makes it fit a small card.
gpu-benchmark:
	mkdir -p $(OUT)
	$(IN_TIME) $(PYTHON) -m benchmarks.gpu --repeats 1 --out $(OUT) $(if $(SCALE),--scale $(SCALE)) $(if $(GPUQT),--gpuqt $(GPUQT)) 2>&1 | tee $(OUT)/benchmark.log

# Three side by side, since each mostly waits for its own core.
gpu-sanitizer:
	mkdir -p $(OUT)
	$(MEMCHECK) tests/engines/test_conformance.py > $(OUT)/memcheck-engines.log 2>&1 & first=$$!; \
	$(MEMCHECK) tests/gpu/test_gpu_tiles.py tests/gpu/test_gpu_batches.py > $(OUT)/memcheck-tiles.log 2>&1 & second=$$!; \
	$(IN_TIME) $(SANITIZER) --tool racecheck $(GPU_PYTEST) tests/gpu/test_gpu_tiles.py -k whole > $(OUT)/racecheck.log 2>&1 & third=$$!; \
	status=0; for job in $$first $$second $$third; do wait $$job || status=1; done; \
	tail -n 15 $(OUT)/memcheck-*.log $(OUT)/racecheck.log; exit $$status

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
