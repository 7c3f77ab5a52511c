PYTHON ?= python3
BIN := .venv/bin
TRITON ?= 3.6.0

.PHONY: demo test quick docs pictures lint test-gpu test-compile test-triton bench bench-gpu

demo: .venv/installed
	$(BIN)/hawkestorch fit

test: .venv/installed
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=worksteal

quick: .venv/installed
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=worksteal -m "not slow and not gpu" \
		-k "not triton and not a_fit_recovers and not forecasts_agree" \
		tests/test_contract.py tests/test_structure.py tests/ops/test_likelihood.py tests/models/test_hawkes.py \
		tests/data/test_events.py tests/data/test_counts.py tests/data/test_reading.py

docs: .venv/installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs site

pictures: .venv/installed
	MPLBACKEND=agg $(BIN)/python -m benchmarks.picture

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-gpu: .venv/installed
	$(BIN)/pytest -m gpu

test-compile: .venv/installed
	HAWKESTORCH_COMPILE_ALL=1 $(BIN)/pytest --numprocesses=2 tests/ops/test_gpu_compilation.py

# A sample of the kernels' tests on another version of Triton, which is installed beside the locked one.
test-triton: .venv/triton-$(TRITON)
	PYTHONPATH=$< OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 \
		-k "sound_kernels or 700 or (compiles and (sm_89 or gfx942))" \
		tests/ops/test_first_use.py tests/ops/test_gpu_kernels.py tests/ops/test_gpu_compilation.py

bench: .venv/bench
	$(BIN)/python -m benchmarks.manual

bench-gpu: .venv/installed
	$(BIN)/python -m benchmarks.gpu

.venv/installed: requirements.lock pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

.venv/bench: .venv/installed
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[bench]'
	touch $@

.venv/triton-%: | .venv/installed
	$(BIN)/pip install --quiet --no-deps --target $@ triton==$*
