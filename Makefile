# Each target sets up what it needs in .venv. `make run ARGS="experiment=crps"` passes arguments on.
PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
TYPED := .mypy_cache/source
NATIVE := torchffbs/blocks/native
CPP := $(wildcard $(NATIVE)/cpp/*)
TOOLS := build/tools
COMPILED := build/compiled
SANITIZED := build/sanitized
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
OLDEST := build/oldest
PYTEST := OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: run test quick lint docs pictures sanitize benchmark oldest

run: $(VENV)/installed-run $(COMPILED)
	"$(BIN)/torchffbs" $(ARGS)

test: $(VENV)/installed-test $(COMPILED)
	$(PYTEST) $(ARGS)

# The tests that are not marked as slow.
quick: $(VENV)/installed-test $(COMPILED)
	$(PYTEST) -m "not slow" $(ARGS)

benchmark: $(VENV)/installed-benchmark $(COMPILED)
	"$(BIN)/torchffbs" experiment=benchmark $(ARGS)

# mypy cannot follow the package-dir mapping, so it checks a copy that is laid out as the wheel is.
lint: $(VENV)/installed-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	rm -rf $(TYPED) && mkdir -p $(TYPED)
	cp -Rp torchffbs $(TYPED) && cp -Rp conf experiments $(TYPED)/torchffbs
	cd $(TYPED) && "$(BIN)/mypy" --config-file ../../pyproject.toml --cache-dir .. torchffbs
	"$(BIN)/clang-format" --dry-run --Werror $(CPP)
	"$(BIN)/clang-tidy" --quiet $(NATIVE)/cpp/interface.cpp -- -std=c++17 -Wall -Wextra -DTORCHFFBS_DOUBLE

# The manual as a site, in site/. A broken link or a page that mkdocs.yml does not list is an error.
docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build --strict

# Draws the pictures in docs/tutorials again, by running the code on their pages.
pictures: $(VENV)/installed-test $(COMPILED)
	REDRAW_PICTURES=1 OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest tests/test_manual.py -k tutorials

# The contract suite on a copy of the package whose C++ has the address and undefined-behaviour sanitizers. Needs GCC.
sanitize: $(VENV)/installed-test $(SANITIZED)/built
	$(TOOLS)/bin/python setup.py --quiet build_py --build-lib $(SANITIZED)/lib
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$(SANITIZED)/lib TORCHFFBS_BACKEND=native OMP_NUM_THREADS=1 \
	"$(BIN)/pytest" --capture=sys tests/blocks/test_backend_contract.py $(ARGS)

# Optimising would take twice as long.
$(SANITIZED)/built: setup.py $(CPP) | $(TOOLS)/installed
	rm -rf $(SANITIZED)
	TORCHFFBS_FLAGS="-O0 $(SANITIZERS)" $(TOOLS)/bin/python setup.py --quiet build_ext \
		--build-temp $(SANITIZED)/objects --build-lib $(SANITIZED)/lib
	touch $@

# The tests, with the oldest version that pyproject.toml allows of each package that users install.
oldest: $(OLDEST)/installed $(COMPILED)
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest $(ARGS)

$(OLDEST)/installed: pyproject.toml
	test -x $(OLDEST)/bin/pip || $(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^test =/p' pyproject.toml | grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' | sed 's/>=/==/' > $(OLDEST)/floors.txt
	TORCHFFBS_BUILD= $(OLDEST)/bin/python -m pip install --constraint $(OLDEST)/floors.txt --editable ".[test]"
	touch $@

# The C++ is compiled here alone, and only when it has changed. The old libraries go first, so that a failed build
# cannot leave them in use.
$(COMPILED): setup.py $(CPP) | $(TOOLS)/installed
	rm -rf $(NATIVE)/*.so build/native
	$(TOOLS)/bin/python setup.py --quiet build_ext --inplace --build-temp build/native --build-lib build/native
	touch $@

# Compiling has tools of its own, so that it can go on while .venv is being installed.
$(TOOLS)/installed:
	$(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/python -m pip install --quiet "setuptools>=77"
	touch $@

$(VENV)/installed-test: EXTRAS := [test]
$(VENV)/installed-docs: EXTRAS := [docs]
$(VENV)/installed-benchmark: EXTRAS := [benchmark]
$(VENV)/installed-lint: EXTRAS := [docs,lint,test]
$(VENV)/installed-lint: ALSO := $(VENV)/installed-docs $(VENV)/installed-test
$(VENV)/installed-%: pyproject.toml constraints.txt
	test -x "$(BIN)/pip" || $(PYTHON) -m venv $(VENV)
	TORCHFFBS_BUILD= "$(BIN)/python" -m pip install --constraint constraints.txt --editable ".$(EXTRAS)"
	touch $@ $(ALSO)
