BIN := .venv/bin
READY := .venv/installed
PYTEST := $(BIN)/pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder

MODEL ?= responsiveness
DATA ?= cracker
OUT ?= runs/$(basename $(notdir $(MODEL)))-$(basename $(notdir $(DATA)))
RUNS ?= $(patsubst %/run.json,%,$(wildcard runs/*/run.json))

.PHONY: help setup demo fit compare test test-slow lint floors validate bench bias replicate notebooks docs

help:
	@echo "make demo       fit two models to the Cracker data and compare them"
	@echo "make fit        MODEL=name-or-file DATA=name-or-file [OUT=folder] [ARGS='--holdout last --overwrite']"
	@echo "make compare    [RUNS='runs/a runs/b']"
	@echo "make test       the quick tests;  make test-slow: the others;  make lint: style, types and imports"
	@echo "make docs       write the manual's tables from measurements/, and build it into site/"
	@echo "make floors     install the lowest declared versions apart, and run a short fit"
	@echo "make notebooks  run the notebooks and store their outputs [ARGS=name]"
	@echo "make validate   long statistical checks [ARGS='-k cracker']"
	@echo "make bench      speed against baselines [ARGS=name]; run it on an idle machine"
	@echo "make bias       bias and coverage on simulated data [ARGS=name]"
	@echo "make replicate  our estimates beside published ones [ARGS=name]; it downloads their data"
	@echo "Those four write their results to measurements/, and go on where they stopped."

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" sh scripts/setup.sh

demo: $(READY)
	$(BIN)/panelzoo demo

fit: $(READY)
	$(BIN)/panelzoo fit "$(MODEL)" "$(DATA)" --out "$(OUT)" $(ARGS)

compare: $(READY)
	$(BIN)/panelzoo compare $(RUNS) $(ARGS)

test: $(READY)
	$(PYTEST) $(ARGS)

test-slow: $(READY)
	$(PYTEST) -m 'slow and not validation' $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --config-file tests/typed/mypy.ini
	$(BIN)/lint-imports

floors: $(READY)
	@sh scripts/floors.sh

validate: $(READY)
	$(BIN)/python -m pytest -m validation -p measurements.validation --numprocesses 2 --dist worksteal -v $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

bias: $(READY)
	$(BIN)/python -m bias $(ARGS)

replicate: $(READY)
	$(BIN)/python -m replications $(ARGS)

docs: $(READY)
	$(BIN)/python -m measurements.tables
	$(BIN)/mkdocs build --strict

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py $(ARGS)
