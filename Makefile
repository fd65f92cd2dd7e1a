PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
# A file's tests share their fixtures, so each file goes to one process.
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-lowest install generate

demo: install
	$(BIN)/aircomp run quickstart

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/pytest $(IN_PARALLEL)

# The tests, with the lowest version of each package that pyproject.toml names. uv comes with Flower.
# The virtualenv takes 6 GB, and stays only if a test fails.
test-lowest: install
	rm -rf $(LOWEST)
	$(BIN)/uv venv --no-python-downloads --python $(PYTHON) $(LOWEST)
	$(BIN)/uv pip install --no-cache --python $(LOWEST) --resolution lowest-direct --only-binary :all: --editable '.[test]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest $(IN_PARALLEL)
	rm -rf $(LOWEST)

# Rewrites the defaults in each scenario, docs/settings.md, docs/collision.png and the outputs in the tour.
generate: install
	$(BIN)/python -m aircomp_lab.generate
	$(BIN)/python -c 'import sys, nbclient, nbformat; tour = nbformat.read(sys.argv[1], 4); \
		nbformat.write(nbclient.execute(tour, record_timing=False), sys.argv[1])' docs/tour.ipynb

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed; name one as in: make demo PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[test]'
	touch $@

-include deploy/compose.mk
