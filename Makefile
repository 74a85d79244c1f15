PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
# The unit tests, and the examples as a check from end to end.
QUICK := tests/test_examples.py tests/test_docstrings.py tests/linalg tests/network tests/selection \
	tests/recordings tests/models --ignore tests/models/test_contract.py
# Many tests start Python, which without cached byte code would compile wesn each time.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test quick lint docs

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --disable-pip-version-check --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/wesn design --budget.nodes 4 --budget.battery_days 100 --families evidence \
		--out runs/demo-$$(date +%Y-%m-%d_%H-%M-%S)

test: $(READY)
	$(PYTEST)

quick: $(READY)
	$(PYTEST) $(QUICK)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Open site/index.html. A broken link or anchor fails the build.
docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
