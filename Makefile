PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench reproduce

demo: .venv/.ready
	$(BIN)/linocs demo

# One BLAS thread for each test process, so that two processes do not fight over the cores.
test: .venv/.dev-ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in site/. Any warning fails the build.
docs: .venv/.dev-ready
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/.dev-ready
	$(BIN)/python benchmarks/speed.py

# make reproduce NWB=session.nwb adds the neural analysis.
reproduce: .venv/.dev-ready
	$(BIN)/python benchmarks/reproduce.py $(if $(NWB),--nwb "$(NWB)")

.venv/.ready: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	$(BIN)/linocs install-ssm
	touch $@

# dlds-discrete depends on the retired `sklearn` stub, which pip refuses to install.
.venv/.dev-ready: .venv/.ready
	$(BIN)/pip install -q -e ".[dev]"
	$(BIN)/pip install -q --no-deps dlds-discrete
	touch $@
