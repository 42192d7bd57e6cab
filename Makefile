BIN := .venv/bin
# WeasyPrint looks for Pango by name, and macOS does not search Homebrew's folder unless told.
ifeq ($(shell uname -s),Darwin)
WITH_LIBRARIES := DYLD_FALLBACK_LIBRARY_PATH="$(shell brew --prefix 2>/dev/null)/lib:/usr/local/lib:/usr/lib"
endif
RUN := $(WITH_LIBRARIES) $(BIN)
LINT := $(BIN)/ruff check && $(BIN)/ruff format --check && $(BIN)/mypy && $(BIN)/lint-imports
# With this set, each of the hundreds of processes that the tests start would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help setup setup-dev demo test quick lint chaos bench
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-10s %s\n", $$1, $$2 }' Makefile

setup: ## Install Duebook as .venv/bin/duebook
	@bash scripts/setup.sh product

setup-dev: ## Also install what the tests need
	@bash scripts/setup.sh dev

demo: setup ## Watch a few customers' year
	@$(RUN)/duebook demo

# Three processes keep two cores busy, since some tests wait for real timers. The linters use only one core, so they run
# beside the tests.
test: setup-dev ## Run the linters and every test
	($(LINT)) & $(RUN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder; tests=$$?; \
	wait $$! || { echo "The linters failed: run \`make lint\`." >&2; exit 1; }; exit $$tests

quick: lint ## Run the linters, the tests of rules, and billing's stories, with no server
	$(RUN)/pytest --numprocesses 2 --quiet -m "not server" tests/rules tests/billing --ignore tests/billing/test_random_walks.py

lint: setup-dev ## Check style, types and import rules
	$(LINT)

chaos: setup-dev ## Crash things while money moves, then audit the books
	$(RUN)/python -m tests.chaos

bench: setup-dev ## Measure speed and memory
	$(RUN)/python -m benchmarks
