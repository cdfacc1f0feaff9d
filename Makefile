PYTHON ?= python3
PEER_PYTHON ?= python3.13
BIN := .venv/bin
INSTALL := install --quiet --disable-pip-version-check
OWN_PIP := $(BIN)/python -m ensurepip >/dev/null && $(BIN)/python -m pip
# Without cached bytecode, every command would compile its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test check test-browser test-clients test-systemd chaos state-machine soak months whole-market bench schemas

demo: .venv/has-rsa
	$(BIN)/recorder demo

test: .venv/has-dev
	$(BIN)/pytest -q -n 5 --dist loadfile --no-loadscope-reorder -m "not clients and not browser"

check: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

test-browser: .venv/has-dev .venv/has-browser
	$(BIN)/pytest -q -m browser

test-clients: .venv/has-dev .venv/has-clients
	$(BIN)/pytest -q -m clients

test-systemd: .venv/has-dev
	$(BIN)/python -m tests.systemd

chaos: .venv/has-dev
	CHAOS_ROUNDS=200 $(BIN)/pytest -q -s --timeout 3600 tests/operate/daemon/test_chaos.py

# 10,000 steps, in two halves that `make -j2` runs side by side.
state-machine: state-machine-1 state-machine-2
state-machine-%: .venv/has-dev
	ARCHIVE_STEPS=5000 ARCHIVE_SEED=$* $(BIN)/pytest -q -s --timeout 0 --show-capture=no tests/roll/test_state_machine.py

soak: .venv/has-dev
	$(BIN)/python -m tests.bench.soak

months: .venv/has-dev
	$(BIN)/python -m tests.months

whole-market: .venv/has-dev
	$(BIN)/python -m tests.bench.whole_market --share $(or $(SHARE),0.2) --minutes $(or $(MINUTES),30)

bench: .venv/has-dev .venv/has-clients .venv-peer/ready
	$(BIN)/python -m tests.bench --peer .venv-peer/bin/python $(ONLY)

schemas: .venv/has-dev
	$(BIN)/recorder schemas --out schemas

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "recorder needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv --without-pip .venv
	$(PYTHON) -m pip --python $(BIN)/python $(INSTALL) uv || ($(OWN_PIP) $(INSTALL) uv)

# uv installs in seconds. pip takes over where only pip is configured to reach an index.
.venv/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e ".[$*]" || ($(OWN_PIP) $(INSTALL) -e ".[$*]")
	@touch $@

.venv-peer/ready:
	$(PEER_PYTHON) -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet cryptofeed==3.0.1
	@touch $@
