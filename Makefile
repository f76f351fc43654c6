PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# uv installs several times faster than pip, but does not read pip's settings; pip is the fallback.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/pip install --quiet $(1)

# Nor does uv compile bytecode. If Python may not keep its own, each start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint

demo: $(VENV)/.installed
	$(BIN)/jaxlidar demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/.installed: setup.py | $(BIN)/uv
	$(call install,--editable .)
	touch $@

$(VENV)/.installed-dev: setup.py | $(BIN)/uv
	$(call install,--editable ".[dev]")
	$(call install,--no-deps kiss-slam map-closures)
	touch $@ $(VENV)/.installed
