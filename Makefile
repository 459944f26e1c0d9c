# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
CUDA_VENV = $(VENV)/cuda

.PHONY: demo test test-sycl check-cuda lint docs pictures tables bench bench-all study

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py

# Packages are installed without bytecode, so the tests' many processes must be free to cache it.
test: $(VENV)/.has-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# dpnp on Intel's OpenCL runtime makes an x86 CPU a device with its own queue and memory. 3 GB.
test-sycl: $(VENV)/.has-sycl
	OCL_ICD_FILENAMES=$(abspath $(VENV))/lib/libintelocl.so LD_LIBRARY_PATH=$(abspath $(VENV))/lib \
		$(MAKE) test ARGS="--libraries sycl -m on_library $(ARGS)"

# Real CuPy repeats the calls that the shared tests make on the stand-in. No GPU is needed.
check-cuda: $(VENV)/.has-test $(CUDA_VENV)/.ready
	CUPY_STAND_IN_RECORD=$(abspath $(CUDA_VENV))/calls.pickle $(BIN)/python -m pytest -q tests/backend/test_devices.py -k on_a_stand_in
	$(CUDA_VENV)/bin/python tests/cuda/repeat_calls.py $(CUDA_VENV)/calls.pickle

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

pictures: $(VENV)/.has-test
	$(BIN)/python bench/pictures.py

tables: $(VENV)/.has-jax $(VENV)/.has-plot
	$(BIN)/python examples/paper_tables.py

bench: $(VENV)/.has-bench
	$(BIN)/python bench timings/peers
	$(BIN)/python bench timings/engines
	$(BIN)/python bench timings/interfaces
	$(BIN)/python bench timings/screening
	$(BIN)/python bench timings/mixed_tables
	$(BIN)/python bench studies/conditional speed
	$(BIN)/python bench studies/groups speed
	$(BIN)/python bench studies/joint speed

bench-all: bench
	$(BIN)/python bench timings/device_calls
	$(BIN)/python bench timings/wide_vectors
	$(BIN)/python bench timings/first_call
	$(BIN)/python bench timings/chunks
	$(BIN)/python bench timings/monte_carlo
	$(BIN)/python bench timings/large_work

study: $(VENV)/.has-bench
	$(BIN)/python bench studies/inference $(ARGS)
	$(if $(ARGS),,$(BIN)/python bench studies/shapes)
	$(if $(ARGS),,$(BIN)/python bench studies/copies)
	$(if $(ARGS),,$(BIN)/python bench studies/rare)
	$(if $(ARGS),,$(BIN)/python bench studies/nominal)
	$(if $(ARGS),,$(BIN)/python bench studies/binned)
	$(if $(ARGS),,$(BIN)/python bench studies/conditional size rules failures power ranking selection peers)
	$(if $(ARGS),,$(BIN)/python bench studies/serial)
	$(if $(ARGS),,$(BIN)/python bench studies/groups)
	$(if $(ARGS),,$(BIN)/python bench studies/joint size growth noise useless comparisons sensitivity)

# The environment sees the Python's own packages, and so finds a CuPy or PyTorch built for its GPU.
$(BIN)/python:
	$(PYTHON) -m venv --system-site-packages $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

# This build of CuPy would clash with that of the tests.
$(CUDA_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/python -m pip install --quiet --editable ".[check-cuda]"
	touch $@
