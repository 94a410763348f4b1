PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python -m
PARALLEL = --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-gpu test-emulated lint bench gauntlet ablation differential bench-devices paper plots pictures

demo: $(VENV)/.core
	$(RUN) ttgpu demo

test: $(VENV)/.test
	@$(RUN) pytest -q -m "not long" $(PARALLEL) $(ARGS)

# CUDA=12 for a driver older than CUDA 13, or a GPU older than Turing.
CUDA ?= 13
test-gpu: $(VENV)/.test $(VENV)/.cuda$(CUDA)
	$(RUN) ttgpu info
	TTGPU_REQUIRE_GPU=1 $(RUN) pytest -q -m gpu

# The same tests on real CuPy, over devices that tests/hostcuda emulates on the CPU.
ifeq ($(shell uname -sm),Linux x86_64)
test-emulated: $(VENV)/.test $(VENV)/.emulated
	TTGPU_REQUIRE_GPU=1 tests/hostcuda/run $(RUN) pytest -q -m gpu $(PARALLEL) $(ARGS)
else
test-emulated:
	@echo "Skipped: the emulated GPU needs x86-64 Linux."
endif

lint: $(VENV)/.lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

bench: $(VENV)/.torchtt
	$(RUN) pytest -q bench --benchmark-quiet $(ARGS)

gauntlet: $(VENV)/.gauntlet
	$(RUN) bench.gauntlet $(ARGS)

ablation: $(VENV)/.gauntlet
	$(RUN) bench.ablation $(ARGS)

differential: $(VENV)/.test
	$(RUN) pytest -q -m long $(PARALLEL)
	$(RUN) bench.differential $(ARGS)

bench-devices: $(VENV)/.plot
	$(RUN) bench.devices $(ARGS)

paper: $(VENV)/.plot
	$(RUN) bench.paper

plots: $(VENV)/.plot
	$(RUN) bench.convergence $(ARGS)

# Of the worked examples. One of them needs PyTorch.
pictures: $(VENV)/.plot
	$(RUN) bench.pictures

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable .
	touch $@

# torchTT compiles its C++ solver only against the PyTorch that is already installed.
$(VENV)/.torchtt: $(VENV)/.bench
	$(RUN) pip install --quiet --no-build-isolation --no-cache-dir torchtt==0.5.0
	touch $@

# A stamp named after an extra installs that extra.
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable ".[$*]"
	touch $@
