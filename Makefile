PYTHON ?= python3
BIN := .venv/bin
# Packages are installed uncompiled. Without a cache of bytecode, each process that a test starts would compile SciPy anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint references docs conformance biosimulators benchmark figures clean

demo: .venv/.runtime
	mkdir -p demo
	$(BIN)/sbml-sdde run feedback_loop --end 120 --points 601 --paths 10000 --seed 1 \
		--out demo/feedback_loop.csv --plot demo/feedback_loop.png

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

references: .venv/.dev
	$(BIN)/python tests/make_references.py

docs: .venv/.docs
	$(BIN)/mkdocs build

conformance: .venv/.conformance
	$(BIN)/python conformance/run.py

# The suite pins old libraries, so it gets an environment of its own and is installed without them.
biosimulators: .venv/.omex
	$(PYTHON) -m venv .venv/biosimulators
	.venv/biosimulators/bin/pip install --quiet biosimulators-utils python-libsbml PyPDF2 docker 'setuptools<80'
	.venv/biosimulators/bin/pip install --quiet --no-deps biosimulators-test-suite
	.venv/biosimulators/bin/python conformance/biosimulators.py $(BIN)/sbml-sdde

benchmark: .venv/.benchmark
	$(BIN)/python benchmarks/run.py

figures: .venv/.runtime
	$(BIN)/python benchmarks/paper.py docs
	$(BIN)/python benchmarks/three_methods.py docs
	$(BIN)/python benchmarks/fitting.py docs
	$(BIN)/python benchmarks/tracked.py docs

clean:
	rm -rf .venv build dist demo site *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.checks: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,docs,conformance]'
	touch $@ .venv/.runtime .venv/.dev .venv/.docs .venv/.conformance

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@ .venv/.runtime
