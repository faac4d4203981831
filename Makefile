PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test browser acceptance lowest benchmark benchmark-plants benchmark-tables benchmark-peers

run: .venv/installed
	$(BIN)/surrogate run ammonia-loop --out out/ammonia-loop

test: .venv/installed browser
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

# The report's page is tested in Chromium. Where that cannot be installed, those tests are skipped.
browser:
	@{ command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq chromium >/dev/null; \
	fi

# The examples hold the HDA plant. Their dependencies are for notebooks.
acceptance: .venv/installed lowest
	$(BIN)/pip install --quiet --no-deps idaes-examples
	$(BIN)/pip install --quiet --editable ".[watertap]"
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m acceptance -o faulthandler_timeout=3600

# Between them, these tests use every dependency and every extra but watertap.
LOWEST_TESTS ?= tests/algebraic tests/dynamics tests/model tests/numerics tests/tables \
	tests/cases/test_co2_cycle.py tests/engines/test_blackbox.py tests/fitting/test_fits.py \
	tests/optimization/test_adoption.py tests/optimization/test_discrete.py \
	tests/pipelines/test_commands.py tests/project/test_release.py \
	tests/sampling/test_running.py tests/soc/test_combinations.py tests/soc/test_selection.py

# The lower bounds of pyproject.toml, installed exactly. The watertap extra is left out: WaterTAP 1.8
# needs IDAES 2.13, so the lower bound of the idaes extra could not be installed beside it.
lowest: build/lowest/installed
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/pytest -q -n 2 $(LOWEST_TESTS)

build/lowest/installed: pyproject.toml tests/project/lowest_versions.py
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/python tests/project/lowest_versions.py > build/lowest/requirements.txt
	build/lowest/bin/pip install --quiet --requirement build/lowest/requirements.txt \
		--editable . openpyxl pandas scikit-learn pytest pytest-xdist
	touch $@

PROBLEM ?= ../shared/data/pb3_ny40_nu15_nd5.json

benchmark: .venv/installed build/pysoc/installed
	$(BIN)/python -m pipelines.benchmarks --problem $(PROBLEM) --pysoc build/pysoc/bin/python

# The seeds on which the build was not developed. SEEDS="0 1 2" runs others.
benchmark-plants: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pipelines.plant_benchmark $(SEEDS)

TABLES ?= ../shared/data

benchmark-tables: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pipelines.table_benchmark $(if $(wildcard $(TABLES)),--data $(TABLES))

benchmark-peers: build/peers/installed
	OPENBLAS_NUM_THREADS=1 build/peers/bin/python -m pipelines.peers $(if $(wildcard $(TABLES)),--data $(TABLES))

# The peers stay out of the development environment.
build/peers/installed: pyproject.toml
	$(PYTHON) -m venv build/peers
	build/peers/bin/pip install --quiet --editable ".[idaes]" idaes-pse==2.13.0 omlt==1.2.2 smt==2.15.0
	touch $@

# pySOC runs only with these old versions, which need Python 3.11.
build/pysoc/installed:
	$(PYTHON) -m venv build/pysoc
	build/pysoc/bin/pip install --quiet numpy==1.23.5 scipy==1.10.1 pysoc==0.0.3
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
