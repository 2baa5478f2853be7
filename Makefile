PYTHON ?= python3
BIN := .venv/bin
CORE := $(wildcard aodlab/core/*.?pp aodlab/core/kernel/*.?pp)
# CI passes -C cmake.define.AOD_WERROR=ON here.
BUILD_OPTIONS ?=

.PHONY: install lab test lint benchmark

install: .venv/installed

.venv/installed: pyproject.toml CMakeLists.txt $(CORE)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade "pip>=23.1"
	$(BIN)/pip install --quiet -e ".[dev]" -C cmake.define.AOD_WIDE_KERNEL=ON $(BUILD_OPTIONS)
	touch $@

lab: install
	$(BIN)/aodlab lab notebooks $(LAB_OPTIONS)

test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(PYTEST_OPTIONS)

benchmark: install
	$(BIN)/aodlab benchmark

lint: install
	.ci/lint
