# Each target that needs Python makes its own environment in $(VENV).
PYTHON ?= python3
VENV ?= .venv
# A file of pinned versions for that environment; without one it gets the newest.
PINS ?=
# Processes that run the tests; 0 runs them in pytest's own.
WORKERS ?= auto
# An image of your own for `make paper` to scan: PNG, JPEG, .npy or NIfTI.
BODY ?=
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
# The Pythons of the two base images.
WHEEL_PYTHONS ?= 3.10 3.11
export TMUSSELS_TAG ?= latest

BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
READY := $(VENV)/.ready
PYTEST = $(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal
INSTALL = $(BIN)/python -m pip install --quiet $(if $(PINS),--constraint $(PINS)) --editable

.PHONY: demo paper environment test test-slow test-docker test-install lint wheels docker-demo docker-openrecon clean

demo: $(INSTALLED)
	$(BIN)/tmussels demo

paper: $(INSTALLED)
	$(BIN)/python benchmarks/paper.py $(if $(BODY),--body "$(BODY)")

environment: $(READY)

test: $(READY)
	$(PYTEST) -m 'not (slow or browser or docker or install)'

test-slow: $(READY)
	$(PYTEST) -m 'slow or browser'

test-docker: $(READY)
	$(BIN)/python -m pytest -m docker tests/docker

test-install: $(READY)
	$(BIN)/python -m pytest -m install tests/install

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# With these in place, the images build with no network.
wheels:
	for version in $(WHEEL_PYTHONS); do \
	    $(PYTHON) -m pip download --quiet --no-deps --only-binary :all: --python-version $$version \
	        --platform manylinux2014_x86_64 --platform manylinux_2_27_x86_64 --platform manylinux_2_28_x86_64 \
	        --requirement docker/requirements.txt --dest docker/wheels || exit; \
	done

docker-demo: DEMO = $(COMPOSE) --project-name tmussels-demo --file docker/compose.demo.yaml
docker-demo: export DEMO_USER = $(shell id -u):$(shell id -g)
docker-demo:
	mkdir -p demo-output
	$(DEMO) build
	$(DEMO) run --rm -T scanner; status=$$?; $(DEMO) logs gadgetron; $(DEMO) down --volumes; exit $$status

docker-openrecon: SERVER = tmussels-server:$(TMUSSELS_TAG)
docker-openrecon:
	$(COMPOSE) --file docker/compose.server.yaml build
	label=$$(docker run --rm --network none $(SERVER) label) && docker build --label "$$label" \
	    --build-arg BASE=$(SERVER) --tag tmussels-openrecon:$(TMUSSELS_TAG) - <docker/openrecon.Dockerfile

clean:
	rm -rf .venv .venv-* build dist demo-output paper-output gadget/*.egg-info

$(READY): $(INSTALLED)
	@echo "Adding the tools for tests to $(VENV)"
	@$(INSTALL) '.[test]'
	@touch $@

$(INSTALLED): setup.cfg pyproject.toml $(PINS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || \
	    { echo "tmussels needs Python 3.10 or later. Name one with: make PYTHON=python3.12 $(MAKECMDGOALS)" >&2; exit 1; }
	@echo "Installing tmussels and its libraries into $(VENV); this takes a minute or two, once"
	@$(PYTHON) -m venv $(VENV)
	@$(INSTALL) .
	@$(BIN)/python -m compileall -q gadget  # as pip does, but not for an editable install
	@touch $@
