PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROTOS := $(wildcard protos/fedspn/v1/*.proto)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
SIDE_BY_SIDE := -n 2 --dist loadfile

.PHONY: demo console test test-slow test-deploy test-cluster test-browser chaos faults lint docs protos charts sites fairness paper prediction structure survival privacy bench bench-aged bench-console bench-regression bench-validation scale soak constraints clean python-version

demo: $(VENV)/.base
	$(BIN)/fedspn demo

console: $(VENV)/.base
	$(BIN)/fedspn demo --browser

test: needs-test $(VENV)/.test
	$(BIN)/python -m pytest $(SIDE_BY_SIDE)

test-slow: needs-test $(VENV)/.test
	$(BIN)/python -m pytest $(SIDE_BY_SIDE) -m slow

# Needs root, and the programs that .ci/run installs; tests skip without them.
test-deploy: needs-test-deploy $(VENV)/.deploy
	$(BIN)/python -m pytest tests/deploy

# Needs root, cgroup v1, and the programs that .ci/run installs. Without them it skips, and says why.
test-cluster: $(VENV)/.test
	PATH="$$PATH:$(abspath build/kubernetes/bin)" $(BIN)/python -m pytest tests/cluster $(ARGS)

# Needs Chromium, its driver, and npm for axe-core. Screenshots go to results/screenshots.
test-browser: needs-test-browser $(VENV)/.browser build/node_modules/axe-core
	$(BIN)/python -m pytest tests/browser

build/node_modules/axe-core:
	npm install --silent --no-save --no-package-lock --prefix build axe-core@4.10.3

chaos: $(VENV)/.test
	$(BIN)/python -m pytest -s tests/resilience/test_chaos.py -m "" --timeout 0 --faults 180 $(ARGS)

# Over a thousand flipped bits, and a restore of each role at each point of a job with noise.
faults: $(VENV)/.test
	$(BIN)/python -m pytest $(SIDE_BY_SIDE) -rP -m "" --timeout 0 --flips 1100 --every-restore \
		tests/resilience/test_bit_flips.py tests/privacy/test_restores.py $(ARGS)

# ARGS=--quick takes about a minute.
paper: needs-paper $(VENV)/.bench
	$(BIN)/python -m benchmarks.paper $(ARGS)

prediction sites structure survival: %: needs-% $(VENV)/.bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$@ $(ARGS)

privacy: needs-privacy $(VENV)/.bench build/dpmm/.ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$@ $(ARGS)

bench: needs-bench $(VENV)/.base build/spu/.ready build/mpyc/.ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed $(ARGS)

bench-aged bench-console bench-regression bench-validation: bench-%: $(VENV)/.base
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$* $(ARGS)

scale soak fairness: $(VENV)/.base
	$(BIN)/python -m benchmarks.$@ $(ARGS)

# Says which parts of a target lack data or a program, before anything is installed.
needs-%: python-version
	@$(PYTHON) -m benchmarks.needs $*

python-version:
	@$(PYTHON) -c 'import sys; sys.exit("fedspn needs Python 3.11 or later: try make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'

# An engine that fails to install is skipped by its benchmark. SPU 0.9.5 needs Python 3.11.
build/%/.ready: benchmarks/peers/%.txt
	$(PYTHON) -m venv build/$*
	-build/$*/bin/python -m pip install --quiet --disable-pip-version-check -r $< && touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint protos
	rm -rf build/stubs && mkdir -p build/stubs
	$(call generate,build/stubs)
	diff -r -x __pycache__ -x __init__.py build/stubs/fedspn/v1 fedspn/v1 \
		|| { echo "The stubs are out of date: run 'make protos'."; exit 1; }

# Any warning fails it, such as one for a broken link or anchor. Open build/site/index.html.
docs: $(VENV)/.docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs/site -d build/doctrees . build/site

protos: $(VENV)/.lint
	rm -f fedspn/v1/*_pb2*
	$(call generate,.)

# Copies, as Flux and other tools drop links.
charts:
	for chart in helm/fedspn-*; do cp helm/shared/*.tpl $$chart/templates && mkdir -p $$chart/files \
		&& cp -r deploy/prometheus/alerts.yaml deploy/grafana/dashboards $$chart/files \
		&& cp $$chart/values.yaml $$chart/files/defaults.yaml; done

generate = PATH="$(abspath $(BIN)):$$PATH" python -m grpc_tools.protoc -Iprotos \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) $(PROTOS)

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet '.[browser,deploy,docs,lint]'
	build/pins/bin/python -m pip freeze --exclude fedspn > constraints.txt

clean:
	rm -rf $(VENV) build dist results

$(VENV)/.base: pyproject.toml constraints.txt | python-version
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	touch $@

# Tests start hundreds of processes, and some machines never write bytecode by themselves.
$(VENV)/.test $(VENV)/.lint $(VENV)/.bench $(VENV)/.deploy $(VENV)/.browser $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(PIP) -e '.[$*]'
	$(BIN)/python -m compileall -q smpc spn fedspn services
	touch $@
