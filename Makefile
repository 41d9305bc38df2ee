PYTHON ?= python3
BIN := .venv/bin
export PYTHONPATH := $(CURDIR)
KERNEL_SOURCES := setup.py $(shell find csrc -type f)

.PHONY: test oldest newest lint wheel docs demo bench pictures paper clean

test: lint .venv/built
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# The tests in an environment of their own: at the declared lower bounds, or with what pip picks
# today. Each downloads a torch of several GB. The kernel does not depend on torch's version.
oldest: REQUIREMENTS = -r requirements-oldest.txt
newest: REQUIREMENTS = $(shell sed -n 's/==.*//p' requirements-dev.txt)
oldest newest: .venv/built
	$(PYTHON) -m venv .venv/$@
	.venv/$@/bin/pip install -q $(REQUIREMENTS)
	OMP_NUM_THREADS=1 .venv/$@/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds a wheel from the sdist and runs it outside the checkout.
wheel: .venv/installed
	bash .ci/check-wheel

# Any warning, such as of a broken link, is an error. Every page is read afresh, so none is missed.
docs: .venv/sphinx
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

demo: .venv/built
ifdef FILE
	@mkdir -p out
	$(BIN)/python -m torchcnl denoise "$(FILE)" -o out/denoised.csv --plot out/estimate.png --force $(FLAGS)
else
	$(BIN)/python examples/demo.py out
endif

bench: .venv/built .venv/rivals
	$(BIN)/python -m benchmarks $(PARTS)

pictures: .venv/built
	$(BIN)/python docs/pictures.py

paper: .venv/built
	$(BIN)/python -m benchmarks.paper --out out/paper

clean:
	rm -rf .venv build dist *.egg-info torchcnl/*.so

.venv/installed: requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements-dev.txt
	touch $@

.venv/sphinx: .venv/installed requirements-docs.txt
	$(BIN)/pip install -q -r requirements-docs.txt
	touch $@

.venv/rivals: .venv/installed benchmarks/requirements.txt benchmarks/requirements-data.txt
	$(BIN)/pip install -q -r requirements-dev.txt -r benchmarks/requirements.txt
	$(BIN)/pip install -q --no-deps -r benchmarks/requirements-data.txt
	touch $@

# The build tolerates a failed kernel, so the import checks that there is one.
.venv/built: .venv/installed pyproject.toml $(KERNEL_SOURCES)
	rm -f torchcnl/*.so
	$(BIN)/pip install -q --no-build-isolation --no-deps -e .
	$(BIN)/python -c "import torchcnl._cpu"
	touch $@
