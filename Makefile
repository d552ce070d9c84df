PYTHON ?= python3
# The newest JAX needs a newer Python than isacjax does, so look for one, also in pyenv.
NEWEST_PYTHON ?= $(or $(shell for v in 3.14 3.13 3.12; do \
	PYENV_VERSION=$$v python$$v -c 'import sys; print(sys.executable)' 2>/dev/null && break; done),$(PYTHON))
VERSIONS_TESTS ?= tests/smoke.py
BIN := .venv/bin

.PHONY: demo test bench docs versions

demo: .venv/.core
	$(BIN)/isacjax solve --solver sca
	$(BIN)/isacjax solve --solver interior-point

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/pytest -q -n 2 --dist loadfile

bench: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# The lowest and the newest versions that pyproject.toml allows, each in a venv of its own.
versions: versions-lowest-direct versions-highest

versions-lowest-direct: VERSIONS_PYTHON = $(PYTHON)
versions-highest: VERSIONS_PYTHON = $(NEWEST_PYTHON)
versions-%: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --no-python-downloads --python $(VERSIONS_PYTHON) build/$@
	$(BIN)/uv pip install --python build/$@ --resolution $* --editable ".[mosek,learn,cluster]"
	$(BIN)/uv pip install --quiet --python build/$@ pytest hypothesis
	build/$@/bin/pytest -q $(VERSIONS_TESTS)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "isacjax needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ .venv/.core

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.core .venv/.docs
