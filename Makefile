PYTHON ?= python3
BIN := .venv/bin
DEVICE ?= cpu
PUBLISH ?= $(if $(filter cpu,$(DEVICE)),--publish)

# For test-versions. Each Python is a version to look for, or the path of an interpreter.
LOWEST_PYTHON ?= $(or $(shell pyenv prefix 3.11 2>/dev/null),3.11)
NEWEST_PYTHON ?= $(or $(shell pyenv prefix 3 2>/dev/null),>=3.13)
ENVS ?= .venv/versions
TESTS ?= -n 2 --dist worksteal
UV := UV_PYTHON_DOWNLOADS=never UV_SYSTEM_CERTS=1 $(ENVS)/uv/bin/uv

.PHONY: demo test test-all features lint bench docs lock test-versions test-lowest test-newest env-lowest env-newest

demo: .venv/with-core
	$(BIN)/torchwiener demo --out demo

test: .venv/with-test
	$(BIN)/pytest $(TESTS)

test-all: .venv/with-test
	TORCHWIENER_FULL_TESTS=1 $(BIN)/pytest $(TESTS)

features: .venv/with-test
	TORCHWIENER_FULL_TESTS=1 $(BIN)/python -m pytest $(TESTS) -p tests.contract.feature_table \
		-m feature tests/contract tests/pipelines

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/with-bench
	$(BIN)/python -m benchmarks --device $(DEVICE) $(if $(DATA),--data "$(DATA)" $(PUBLISH))

docs: .venv/with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# Keeps each pin that pyproject.toml allows. To upgrade, set LOCK_FLAGS to --upgrade or to
# "--upgrade-package NAME". --python-version is the lower bound of requires-python.
lock: | $(ENVS)/uv/bin/uv
	$(UV) pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file constraints.txt $(LOCK_FLAGS)

test-versions: test-lowest test-newest

test-lowest test-newest: test-%: env-%
	NUMBA_CACHE_DIR=$(abspath $(ENVS))/$*/kernels $(ENVS)/$*/bin/pytest $(TESTS)

# Resolved on every run, since the newest versions change while pyproject.toml does not.
env-lowest: CHOICE = --python "$(LOWEST_PYTHON)"
env-lowest: RESOLUTION = lowest-direct
env-newest: CHOICE = --python "$(NEWEST_PYTHON)"
env-newest: RESOLUTION = highest
env-lowest env-newest: env-%: | $(ENVS)/uv/bin/uv
	$(UV) venv --quiet --allow-existing $(CHOICE) $(ENVS)/$*
	$(UV) pip install --python $(ENVS)/$* --exact --upgrade --resolution $(RESOLUTION) \
		--only-binary :all: --no-binary torchwiener --editable ".[test,bench]"

$(ENVS)/uv/bin/uv:
	$(PYTHON) -m venv $(ENVS)/uv
	$(ENVS)/uv/bin/pip install --quiet uv

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
