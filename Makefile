PYTHON ?= python3
BIN := .venv/bin
# Each of the two processes would otherwise start a thread for every core, in NumPy and scikit-learn.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test quality lint gpu

demo: .venv/demo-installed
	$(BIN)/python examples/sparse_pca.py

test: .venv/test-installed
	$(PYTEST) -m "not quality" --ignore tests/benchmarks

quality: .venv/dev-installed
	$(PYTEST) -m quality

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

# This needs no .venv, so it also runs on a machine that has torch and no network.
gpu:
	$(PYTHON) benchmarks/gpu.py

.venv/%-installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
