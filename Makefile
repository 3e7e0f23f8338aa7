# Every target sets up what it needs, in .venv or .venv-lowest. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
# Two workers, since many tests start services of their own. The slow tests are neighbours, hence the stealing.
PYTEST_ARGS ?= -n 2 --dist worksteal

.PHONY: demo test test-lowest lint bench

demo: .venv/has-rtcorr
	$(BIN)/rtcorr demo

test: .venv/has-dev
	$(BIN)/pytest $(PYTEST_ARGS)

test-lowest: $(LOWEST)/ready
	$(LOWEST)/bin/pytest $(PYTEST_ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-benchmarks
	for name in accuracy quality speed threads reading live beside refine concomitant solver seven_tesla through_plane probes \
		jacobian line_phase multiband parallel images day pair pair_simulated realign restless release; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-rtcorr: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# uv takes a tenth of pip's time, but does not read pip's settings. It leaves the bytecode to the first import.
unexport PYTHONDONTWRITEBYTECODE
.venv/has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --editable '.[dev]' || $(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# The dev tools have no lower bounds, so they are resolved second: the newest that fit the pinned rest.
# The oldest releases have wheels only for the Pythons of their day, so use 3.11 here.
$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --extra cluster \
		--output-file $(LOWEST)/pins.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraints $(LOWEST)/pins.txt \
		--editable '.[cluster,dev]'
	touch $@
