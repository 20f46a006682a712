PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-oldest lint wheel-check pretrain accuracy bench ui

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@# On all cores, where pip would use one. Some packages ship files that do not compile.
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/(tests|testing/_internal|moto)/' .venv/lib || true
	touch $@

# The small install of docs/serving.md, less faultbank itself.
.venv-serving/installed: requirements-serving.txt constraints.txt
	$(PYTHON) -m venv --clear .venv-serving
	.venv-serving/bin/pip install -qq --no-compile --constraint constraints.txt --requirement $<
	.venv-serving/bin/pip uninstall -qq --yes pip setuptools
	touch $@

demo: install
	$(BIN)/faultbank run turbine

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

# The same tests with each package at the lower bound that pyproject.toml gives it.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -nE 's/.*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml >.venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest --numprocesses 2 --dist loadgroup

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: install .venv-serving/installed
	bash .ci/check-wheel

# More options, such as --scheduler, go in ARGS.
pretrain: install
	$(BIN)/python -m faultbank.cli.pretraining --out src/faultbank/estimators/shared_network.npz \
		--commit $$(git describe --always --dirty --exclude '*') $(ARGS)

accuracy: install
	$(BIN)/python -m benchmarks.fleet
	$(BIN)/python -m benchmarks.recorded
	$(BIN)/python -m benchmarks.assets
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.updates
	$(BIN)/python -m benchmarks.physics
	$(BIN)/python -m benchmarks.turbine
	$(BIN)/python -m benchmarks.grids

bench: install
	$(BIN)/python -m benchmarks.speed

ui: install
	$(BIN)/python -m faultbank.storage.relocation
	MLFLOW_DISABLE_TELEMETRY=true $(BIN)/mlflow ui --backend-store-uri sqlite:///mlruns/mlflow.db
