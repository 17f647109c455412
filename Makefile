# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo docs site test test-lowest test-arviz conformance lint bench cross

demo: .venv-demo/ready
	mkdir -p demo
	.venv-demo/bin/epigen r0 seird
	.venv-demo/bin/epigen run seird -o demo/seird.csv --plot demo/seird.png
	sed -n '/^```csv admissions.csv/,/^```/p' docs/tutorials/forecast.md | sed '/^```/d' > demo/admissions.csv
	.venv-demo/bin/epigen infer tracker demo/admissions.csv --match count=value \
		--start 2025-09-27 --set population=7e6 --seed 1 -o demo/posterior.nc
	.venv-demo/bin/epigen report tracker --params demo/posterior.nc -o demo/report.html
	.venv-demo/bin/epigen explore hospital -o demo/explore.html

docs: .venv-dev/ready
	.venv-dev/bin/python docs/examples.py
	$(MAKE) site

site: .venv-dev/ready
	.venv-dev/bin/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

test: .venv-dev/ready
	OPENBLAS_NUM_THREADS=1 .venv-dev/bin/pytest -q -n auto $(ARGS)

test-arviz: .venv-arviz/ready
	OPENBLAS_NUM_THREADS=1 .venv-arviz/bin/pytest -q -p no:cacheprovider -k arviz tests/inference/sampling $(ARGS)

conformance: .venv-dev/ready
	EPIGEN_TEST_GRID='*' OPENBLAS_NUM_THREADS=1 .venv-dev/bin/pytest -q -n auto --maxschedchunk 200 tests/conformance $(ARGS)

test-lowest: .venv-lowest/ready
	EPIGEN_BACKEND=cython .venv-lowest/bin/pytest -q -p no:cacheprovider tests/api/test_dependencies.py

lint: .venv-dev/ready node_modules/ready
	.venv-dev/bin/ruff check
	.venv-dev/bin/ruff format --check
	PATH="$(CURDIR)/.venv-dev/bin:$$PATH" .ci/typecheck
	npm run --silent lint

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

cross: .venv-compiler/ready
	.venv-compiler/bin/python .ci/cross_compile.py $(ARGS)

node_modules/ready: package.json
	npm install --silent --no-package-lock --no-audit --no-fund
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lowest.py > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/constraints.txt --editable '.[all]' pytest
	touch $@

.venv-arviz/ready: pyproject.toml
	python=$$(PYTHON="$(PYTHON)" .ci/newer_python) && "$$python" -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.[files,plot]' 'arviz>=1' pytest
	touch $@

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
