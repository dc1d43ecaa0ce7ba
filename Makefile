PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs gallery

demo: $(VENV)/.user
	$(BIN)/plejax demo --overwrite

test: $(VENV)/.developer
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.developer
	$(PYTEST) -m slow

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual into site/. A broken link or a name that cannot be found is an error.
docs: $(VENV)/.developer
	$(BIN)/mkdocs build --strict

# Draws the pictures in docs/images/gallery again, which takes some minutes.
gallery: $(VENV)/.developer
	$(BIN)/python -m experiments.manual

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.user: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developer: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
