PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-oldest lint format reproduce bench reliability pinned figures gallery clean

run: .venv/installed
	$(BIN)/ldnn solve problems/exp1.yaml

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --quiet

# The tests on the lowest version of each library that pyproject.toml allows, but for torch.
test-oldest: .venv/installed-dev
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([0-9.]*\)",/\1==\2/p' pyproject.toml > .venv/oldest.txt
	$(INSTALL) --upgrade --target .venv/oldest --requirement .venv/oldest.txt
	PYTHONPATH=$(abspath .venv/oldest) $(BIN)/python -m pytest --numprocesses 2 --quiet -W ignore::DeprecationWarning

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

reproduce: .venv/installed
	$(BIN)/python -m benchmarks.deep
	$(BIN)/python -m benchmarks.paper

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.peers --plot docs/images/peers.png
	$(BIN)/python -m benchmarks.curve

reliability: .venv/installed
	$(BIN)/python -m benchmarks.reliability
	$(BIN)/python -m benchmarks.noisy
	$(BIN)/python -m benchmarks.derived 1000 200

pinned: .venv/installed
	$(BIN)/python -m benchmarks.pinned

figures: .venv/installed
	$(BIN)/python -m benchmarks.figures

gallery: .venv/installed
	$(BIN)/python -m benchmarks.gallery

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
