PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Without bytecode, every process that imports PyTorch would compile it again.
unexport PYTHONDONTWRITEBYTECODE
export PATH := $(abspath $(BIN)):$(PATH)

KERNELS := $(shell find kernels -type f)
FORMATTED := $(KERNELS) $(shell find tests -name '*.h' -o -name '*.cpp')
EDITABLE := $(BIN)/pip install --quiet --no-build-isolation --editable
# The install tests build with the same settings, so ccache spares them the compiler.
export SKBUILD_BUILD_DIR := build/release
export SKBUILD_CMAKE_DEFINE := GPUPROJ_WERROR=ON

.PHONY: demo test test-all sanitized lint format bench dist clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

# The compiler works while pip and mypy do. `test-all` adds the tests that are marked slow.
test: SELECTION := -m "not slow"
test test-all: $(VENV)/.built
	$(MAKE) --jobs=2 lint sanitized
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadgroup $(SELECTION)

sanitized: $(VENV)/.tools
	cmake -S . -B build/sanitized -GNinja -DGPUPROJ_SANITIZE=ON --log-level=WARNING \
	  -DPython_EXECUTABLE=$(abspath $(BIN))/python -Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)
	cmake --build build/sanitized

lint: $(VENV)/.dev $(VENV)/.built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)
	$(BIN)/lint-imports --no-logo --no-cache
	$(BIN)/python scripts/check-layers.py
	$(BIN)/mypy

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(FORMATTED)

bench: $(VENV)/.dev $(VENV)/.built
	$(BIN)/python -m bench rivals $(if $(DATA),--data $(DATA))

# An sdist, and from it a wheel that carries CHOLMOD and the libraries under it.
DIST ?= dist
dist: $(VENV)/.dev
	rm -rf $(DIST)/unrepaired
	$(BIN)/python -m build --no-isolation --outdir $(DIST)/unrepaired
	$(BIN)/auditwheel repair --wheel-dir $(DIST) $(DIST)/unrepaired/*.whl
	mv $(DIST)/unrepaired/*.tar.gz $(DIST)
	rm -r $(DIST)/unrepaired

clean:
	rm -rf $(VENV) build dist

$(VENV)/.tools: scripts/system-packages.sh
	scripts/system-packages.sh $(PYTHON)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip scikit-build-core nanobind cmake ninja
	touch $@

$(VENV)/.built: $(VENV)/.tools pyproject.toml CMakeLists.txt $(KERNELS)
	$(EDITABLE) .
	touch $@

$(VENV)/.dev: $(VENV)/.tools requirements-dev.txt
	$(BIN)/pip install --quiet --no-compile --requirement requirements-dev.txt
	touch $@
