# Each target sets up what it needs in .venv. `make run ARGS="experiment=crps"` passes arguments on.
PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
TYPED := .mypy_cache/source

.PHONY: run test lint benchmark

run: $(VENV)/installed-run
	"$(BIN)/torchffbs" $(ARGS)

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest --numprocesses auto --maxprocesses 4 $(ARGS)

benchmark: $(VENV)/installed-benchmark
	"$(BIN)/torchffbs" experiment=benchmark $(ARGS)

# mypy cannot follow the package-dir mapping, so it checks a copy that is laid out as the wheel is.
lint: $(VENV)/installed-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	rm -rf $(TYPED) && mkdir -p $(TYPED)
	cp -Rp torchffbs $(TYPED) && cp -Rp conf experiments $(TYPED)/torchffbs
	cd $(TYPED) && "$(BIN)/mypy" --config-file ../../pyproject.toml --cache-dir .. torchffbs

$(VENV)/installed-test: EXTRAS := [test]
$(VENV)/installed-benchmark: EXTRAS := [benchmark]
$(VENV)/installed-lint: EXTRAS := [lint]
$(VENV)/installed-%: pyproject.toml constraints.txt
	test -x "$(BIN)/pip" || $(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --constraint constraints.txt --editable ".$(EXTRAS)"
	touch $@
