PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
RECENT := import sys; sys.exit(sys.version_info < (3, 11))

.PHONY: train test test-all lint docs venv

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

test: .venv/installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: test
	$(PYTEST) -m slow $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# A .venv without pip, or of an older Python, is what a failed attempt leaves. It is made anew.
venv:
	@$(BIN)/python -c 'import pip; $(RECENT)' 2>/dev/null || { \
	    $(PYTHON) -c '$(RECENT)' || { \
	        echo "afbm_torch needs Python 3.11 or later, which $(PYTHON) is not." >&2; \
	        echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.11" >&2; exit 1; }; \
	    $(PYTHON) -m venv --clear .venv; }

.venv/installed: pyproject.toml constraints.txt | venv
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | venv
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
