# Each target sets up what it needs, so any of them can be the first command after a clone.

PYTHON ?= python3
BIN := .venv/bin
# The real peers that the tests put around the server, as PROGRAM:DEBIAN-PACKAGE.
TEST_PEERS := sipp:sip-tester kamailio:kamailio dnsmasq:dnsmasq-base baresip:baresip-core
TEST_PEERS += prometheus:prometheus
TEST_PEERS += pg_ctlcluster:postgresql
TEST_PEERS += redis-server:redis-server
TEST_PEERS += chromium:chromium

.PHONY: demo test lint format peers

demo: .venv/.installed
	$(BIN)/ecnam demo --once

test: .venv/.installed-dev peers
	$(BIN)/pytest --numprocesses=3 --dist=loadfile $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Without a peer its tests are skipped. CI must not skip them.
peers:
	@sh scripts/install-debian-packages $(TEST_PEERS) || test -z "$$CI"

$(BIN)/pip:
	@sh scripts/make-venv $(PYTHON) .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.installed
