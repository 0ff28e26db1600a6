.PHONY: help compile demo api test test-quick check docs clean

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# pyenv's python3.13 runs only while that version is selected.
ASK = $(PYTHON) -c 'import sys; sys.version_info >= (3, 11) and print(sys.implementation.cache_tag, sys.executable)'
FOUND := $(shell $(ASK) 2>/dev/null || PYENV_VERSION=$(PYTHON:python%=%) $(ASK) 2>/dev/null)
# The stamp names the Python, so that choosing another one builds the environment again.
ENV = $(VENV)/.installed-$(firstword $(FOUND))

help: ## List these targets
	@grep -h '^[a-z]*:.*##' $(MAKEFILE_LIST) | sed 's/:.*## /\t/'

$(ENV): pyproject.toml
	$(if $(FOUND),,$(error $(PYTHON) is not Python 3.11 or later. Name one, as in PYTHON=python3.13))
	"$(wordlist 2,99,$(FOUND))" -m venv $(if $(filter-out $@,$(wildcard $(VENV)/.installed*)),--clear) $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

compile: $(ENV) ## Compile the default policy for every command, on every core
	$(BIN)/streambandit compile

demo: $(ENV) ## Replay the simulated shop's log, and estimate what its context and history are worth
	$(BIN)/streambandit replay replay_data/shop-table.csv --context all
	$(BIN)/streambandit evaluate replay_data/shop-table.csv --context all --estimator replay \
		--policy soft-kmeans-ucb --policy soft-kmeans-ucb:context=false
	@mkdir -p build && rm -f build/history.state
	$(BIN)/streambandit fit replay_data/shop-history.csv --state build/history.state
	$(BIN)/streambandit evaluate replay_data/shop-table.csv --state build/history.state \
		--policy fixed:clearance

API_PORT ?= 8080
SHOP_STATE ?= build/shop.state

api: $(ENV) ## Serve the simulated shop's model over HTTP, at 127.0.0.1:8080
	@mkdir -p $(dir $(SHOP_STATE))
	test -e $(SHOP_STATE) || $(BIN)/streambandit replay replay_data/shop-table.csv --context all \
		--reward-window 1m --state $(SHOP_STATE)
	$(BIN)/streambandit api --listen $(API_PORT) --state $(SHOP_STATE)

# Three processes fill two cores, since the one with the Kafka tests mostly waits.
PYTEST = $(BIN)/python -m pytest -q -rs --numprocesses=3 --dist=loadgroup

# Compiling comes first, or every test process would compile the same kernels at once.
test: compile ## Run all the tests
	$(PYTEST)

test-quick: compile ## Run the tests that need no broker or browser, and are not slow
	$(PYTEST) -m 'not (broker or browser or slow)'

check: $(ENV) ## Lint, check the formatting and check the types
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/python -m mypy --strict streambandit

DOCUMENTED = streambandit $(addprefix streambandit.,stream.events stream.counts stream.control.report summary evaluation river \
	report.evaluation_page learning.policy learning.menu learning.bounds learning.parameter_set)
# pdoc sees only those of the package's lazy names that have been used.
PDOC = from streambandit import *; from pdoc.__main__ import cli; cli()

docs: $(ENV) ## Build the API reference, in build/api
	$(BIN)/python -c '$(PDOC)' --docformat numpy --output-directory build/api $(DOCUMENTED)
	grep -q 'id="Bandit.choose"' build/api/streambandit.html

clean: ## Remove the environment and the caches
	rm -rf $(VENV) build .mypy_cache .pytest_cache .ruff_cache .hypothesis
	find . -name __pycache__ -prune -exec rm -r {} +

include broker/targets.mk
