PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

RADIO_PEERS := $(abspath $(VENV))/radio-peers

.PHONY: demo test test-all check docs peers radio-peers constraints

demo: $(VENV)/.astro
	$(BIN)/torchkf demo -o demo

# One process a core, each on one thread. Where DP3 has no wheel, the tests against it skip.
test: SELECT = -m "not slow"
test test-all: $(VENV)/.dev
	-$(MAKE) radio-peers
	TORCHKF_RADIO_PEERS=$(RADIO_PEERS) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal $(SELECT)

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/site. A warning is an error.
docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# DP3 and losoto, whose libraries would clash with ours in one environment.
radio-peers: $(RADIO_PEERS)/.ready
$(RADIO_PEERS)/.ready: pyproject.toml
	$(PYTHON) -m venv $(RADIO_PEERS)
	$(RADIO_PEERS)/bin/pip install --quiet --no-compile $$($(PYTHON) -c "import tomllib; \
		print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['radio-peers'])")
	touch $@

# The other Kalman libraries, for the benchmarks.
peers: $(VENV)/.peers

# Pins what is installed now, after an upgrade that passed the tests.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+.*//' > constraints.txt

# torch goes first and alone, so that no other package picks its version.
$(VENV)/.torch: constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) torch==2.13.0
	touch $@

$(VENV)/.astro $(VENV)/.dev $(VENV)/.peers: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(PIP) --editable '.[$*]'
	touch $@
