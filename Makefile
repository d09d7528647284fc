PYTHON ?= python3
BIN := .venv/bin
PIN := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header

# The tests start hundreds of processes, and each would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run demo check test test-all rehearse fuzz lint format bench load chaos pins schemas surface servers

run: .venv/.run  ## Start the hub. Options go in ARGS, as in ARGS="--data /srv/dimsehub".
	@exec $(BIN)/dimsehub up $(ARGS)

demo: .venv/.run  ## Start a hub in .demo, and play five devices through it.
	@exec $(BIN)/python -m dimsehub_cli.demo .demo

test: servers  ## Run the tests. Options for pytest go in ARGS.
	$(BIN)/pytest --numprocesses 3 --dist loadfile -m "not exhaustive" $(ARGS)

test-all: servers  ## Also run the long tests that repeat others in a cluster or with more cases.
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

check: lint  ## Run the linters, the type checker and the tests that need no server.
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not (hub or cluster or orthanc or browser)" $(ARGS)

fuzz: .venv/.dev  ## Try damaged input and random sequences of actions for some minutes, with a new seed.
	DIMSEHUB_FUZZ=$(or $(ARGS),20000) $(BIN)/pytest --numprocesses auto --timeout 0 -m "not exhaustive" tests/unit/test_fuzz.py tests/system/test_custody_rules*.py

rehearse: servers  ## Run the image, Compose and the Kubernetes overlays on Podman, and try Keycloak and OHIF.
	$(BIN)/python -m tests.support.containers.install
	$(BIN)/pytest --timeout 3600 tests/system/rehearse_*.py $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: .venv/.dev
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format --quiet .

bench: servers  ## Measure the hub beside Orthanc.
	$(BIN)/python -m benchmarks $(ARGS)

load: servers  ## Load a cluster with 200 devices, soak it, and measure what an instance costs.
	$(BIN)/python -m benchmarks.load $(ARGS)

chaos: servers  ## Break a cluster under load, and audit it. ARGS="--seed 2" breaks it otherwise.
	$(BIN)/python -m benchmarks.chaos $(ARGS)

pins: .venv/.dev  ## Pin the dependencies again. ARGS=--upgrade takes their latest versions.
	$(PIN) --extra dev --output-file requirements/dev.txt $(ARGS)
	$(PIN) --constraint requirements/dev.txt --no-annotate --output-file requirements/run.txt

schemas: .venv/.dev  ## Write the events' JSON Schemas and the table of calls.
	$(BIN)/python -m dimsehub.events.schemas docs/events
	$(BIN)/python -m dimsehub_console.api docs/reference/http.md

surface: .venv/.dev  ## Pin what has been added to the public surface.
	$(BIN)/python -m tests.support.surface $(ARGS)

servers: .venv/.dev
	$(BIN)/python -m tests.support.install

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "dimsehub needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	@$(PYTHON) -m venv .venv || \
		{ echo "Python cannot make a virtual environment. On Debian, install python3-venv."; exit 1; }

.venv/.run .venv/.dev: .venv/.%: requirements/%.txt pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; this takes a minute, once."
	@$(BIN)/pip install --quiet --disable-pip-version-check --requirement $< --editable .
	@touch $@
