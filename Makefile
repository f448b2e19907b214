PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
BUILT := _build/built
SOURCES := _config.yml _toc.yml $(shell find admm_eki_lib benchmarks book tools -type f \
	! -path '*/__pycache__/*' ! -path '*/.*' ! -path '* *')

# The notebooks run side by side under pytest, so each gets one thread. The tests start Python
# over a hundred times, so let it keep its bytecode even where a container has turned that off.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest
PARALLEL := -n auto --maxprocesses 5

.PHONY: book check chapter edit test lint test-code test-site test-wheel suite comparison lab clean
.NOTPARALLEL:  # some chapters measure time, so nothing may run beside the build

book: $(READY)
	rm -f $(BUILT)
	$(BIN)/jupyter-book build . --warningiserror --keep-going
	touch $(BUILT)

$(BUILT): $(READY) $(SOURCES)
	$(MAKE) book

chapter: $(READY)
	$(BIN)/python tools/preview.py $(or $(NB),$(error name one: make chapter NB=book/05_eki.ipynb))

test: lint $(BUILT)
	$(PYTEST) $(PARALLEL) --dist loadfile --nbval-lax -m "not wheel" book tests

check: lint
	$(PYTEST) $(PARALLEL) -q -m "not slow and not site and not wheel"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports --no-cache

test-code: $(READY)
	$(PYTEST) $(PARALLEL) --dist loadfile --nbval-lax book tests

test-site: $(BUILT)
	$(PYTEST) $(PARALLEL) -m site

test-wheel: $(READY)
	$(PYTEST) -m wheel

suite: $(READY)
	$(BIN)/python -m pip install --quiet -e '.[suite]'
	$(BIN)/python -m benchmarks smooth
	$(BIN)/python -m benchmarks rough
	$(BIN)/python -m benchmarks speed
	$(BIN)/python -m benchmarks scaling

comparison: $(READY)
	$(BIN)/python tools/compare.py

lab: $(READY)
	$(BIN)/python tools/lab.py

edit: $(READY)
	$(BIN)/python tools/lab.py --sources

clean:
	rm -rf _build

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements.txt
	touch $@
