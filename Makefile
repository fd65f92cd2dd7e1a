PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test install generate

demo: install
	$(BIN)/aircomp run quickstart

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/pytest

# Rewrites the defaults in each scenario, docs/settings.md and docs/collision.png.
generate: install
	$(BIN)/python -m aircomp_lab.generate

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed; name one as in: make demo PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[test]'
	touch $@

-include deploy/compose.mk
