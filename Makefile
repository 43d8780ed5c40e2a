PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test lint format reproduce bench reliability figures clean

run: .venv/installed
	$(BIN)/ldnn solve problems/exp1.yaml

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --quiet

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

reproduce: .venv/installed
	$(BIN)/python -m benchmarks.paper

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.peers --plot docs/images/peers.png

reliability: .venv/installed
	$(BIN)/python -m benchmarks.reliability
	$(BIN)/python -m benchmarks.noisy

figures: .venv/installed
	$(BIN)/python -m benchmarks.figures

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@ .venv/installed

clean:
	rm -rf .venv build dist *.egg-info .*_cache .hypothesis
