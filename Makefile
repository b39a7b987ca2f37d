PYTHON ?= python3
BIN := .venv/bin
FOLDERS := core plant sensor_trigger controller actuator launch

.PHONY: run test lint bench

run: .venv/run.stamp
	$(BIN)/python launch/run_all.py cart

test: .venv/dev.stamp
	$(BIN)/python -m pytest -n 2

# mypy does not read the package-dir mapping, so it gets the installed layout as links.
lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing && mkdir -p build/typing/etmpc
	for path in api/*.py $(FOLDERS); do ln -s "$(CURDIR)/$$path" build/typing/etmpc/; done
	cd build/typing && "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" -p etmpc

bench: .venv/bench.stamp
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
