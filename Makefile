PYTHON ?= python3
BIN := .venv/bin
CORE := $(wildcard aodlab/core/*.hpp aodlab/core/*/*.?pp)
# CI passes -C cmake.define.AOD_WERROR=ON here.
BUILD_OPTIONS ?=
# Without AVX-512, a portable build stands in for it in the tests.
KERNELS := baseline,avx2,avx512$(shell grep -qs avx512vl /proc/cpuinfo || echo ,wide)

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(PYTEST_OPTIONS)
SIMULATIONS := tests/procedures tests/atoms tests/engine/test_stateful.py
REPLAY := $(addprefix tests/engine/,test_contract.py test_replay.py test_replay_early.py test_replay_faults.py \
	test_repeats.py test_markers.py test_merging.py test_dark_tones.py test_balance_changes.py)

.PHONY: install lab test test-simulations test-replay test-notebooks test-browser test-sanitizers test-wheel test-windows wheels lint benchmark docs figures

install: .venv/installed

.venv/created:
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "pip>=23.1"
	touch $@

.venv/installed: .venv/created pyproject.toml CMakeLists.txt $(CORE)
	$(BIN)/pip install --quiet --no-compile -e ".[dev]" -C cmake.define.AOD_KERNELS=$(KERNELS) $(BUILD_OPTIONS)
	touch $@

lab: install
	$(BIN)/aodlab lab notebooks $(LAB_OPTIONS)

test: install
	$(PYTEST) -m "not notebooks and not browser" $(addprefix --ignore=,$(SIMULATIONS) $(REPLAY))

test-simulations: install
	$(PYTEST) -m "not notebooks and not browser" $(SIMULATIONS)

test-replay: install
	$(PYTEST) $(REPLAY)

test-notebooks: install
	$(PYTEST) -m notebooks

test-browser: install
	$(PYTEST) -m "browser and not notebooks"

test-sanitizers: install
	.ci/sanitize address,undefined
	.ci/sanitize thread

test-wheel: install
	.ci/wheel

test-windows: install
	.ci/windows

wheels: install
	.ci/wheel dist

benchmark: install
	$(BIN)/aodlab benchmark

lint: install
	.ci/lint

# Sphinx reports a page's warnings only when it reads the page, so every build starts afresh.
docs: install
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/docs

figures: install
	$(BIN)/python docs/figures/make_figures.py
