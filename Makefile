PYTHON ?= python3
NEWEST ?= $(shell for n in $$(seq 30 -1 11); do python3.$$n -c '' 2>/dev/null && echo python3.$$n && break; done)
PROCESSES ?= 2
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo install test test-slow test-all test-oldest test-newest lint benchmark

demo: install
	$(BIN)/pisdask demo

install: .venv/.installed

# The tests start many processes, which would each compile the package again.
unexport PYTHONDONTWRITEBYTECODE

test: .venv/.installed-test .venv/.installed-napari
	$(BIN)/python -m pytest --numprocesses $(PROCESSES) -m "not slow" $(TESTS)

test-slow: .venv/.installed-test .venv/.installed-napari
	$(BIN)/python -m pytest --numprocesses $(PROCESSES) -m slow $(TESTS)

test-all: .venv/.installed-test .venv/.installed-napari
	$(BIN)/python -m pytest --numprocesses $(PROCESSES) $(TESTS)

# All tests on the least version of each dependency that pyproject.toml accepts. TESTS picks some of them.
# Those of the napari plugin are left out, since napari refuses the oldest pydantic.
test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/python -m pytest --numprocesses $(PROCESSES) --ignore tests/napari_plugin $(TESTS)

# All tests on the latest release of each dependency, and on the newest Python on the PATH unless NEWEST names another.
# The tests' own tools are installed last, so that they hold no dependency back.
test-newest:
	$(NEWEST) -m venv --clear --upgrade-deps .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable '.[jobqueue,microscopes,napari,s3]'
	.venv-newest/bin/python -m pip freeze --exclude-editable > .venv-newest/newest.txt
	.venv-newest/bin/python -m pip install --quiet --constraint .venv-newest/newest.txt --editable '.[test]'
	.venv-newest/bin/python -m pytest --numprocesses $(PROCESSES) $(TESTS)

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The default settings against scikit-image: on one core, and then from the shell on two workers.
benchmark: .venv/.installed-benchmarks
	$(BIN)/python benchmarks/defaults.py core
	$(BIN)/python benchmarks/defaults.py shell

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pisdask needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	@touch $@

.venv/.installed-%: .venv/.installed
	$(PIP) --editable '.[$*]'
	@touch $@

# An old pip searches for many minutes among these versions. aiobotocore's extra names the boto3 that suits it.
.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear --upgrade-deps .venv-oldest
	grep -oE '"[a-z0-9-]+(\[[a-z0-9]+\])?>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/oldest.txt --editable '.[test]' 'aiobotocore[boto3]'
	@touch $@
