# `make demo` and `make test` build the wheel and install it in a virtual environment of their own.
# They need Python 3.11 or later and a C++17 compiler; pip fetches the rest.

PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
PACKAGED := CMakeLists.txt MANIFEST.in pyproject.toml setup.py $(shell \
	find cmake faiss_tq python -type f -not -name '*.pyc' -not -name '*.so' -not -path '*.egg-info/*')
CXX_FILES := $(shell find bench examples faiss_tq python tests -name '*.h' -o -name '*.cpp')

.PHONY: demo test lint wheel manylinux test-manylinux clean

demo: $(VENV)/.with-demo $(VENV)/.installed
	$(BIN)/faiss-tq demo

test: $(VENV)/.with-test $(VENV)/.installed
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)
	$(BIN)/mypy

wheel: dist/.built

# Wheels for other machines, in build/wheelhouse. These two need micromamba, and the second qemu.
manylinux:
	$(PYTHON) tools/build_wheels.py

test-manylinux:
	$(PYTHON) tools/check_wheels.py

clean:
	rm -rf $(VENV) build dist python/*.egg-info

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(PIP) install build
	touch $@

# The wheel is built from the sdist, which shows that the sdist is complete.
dist/.built: $(PACKAGED) | $(VENV)/.created
	rm -rf dist
	$(BIN)/python -m build
	touch $@

$(VENV)/.installed: dist/.built $(VENV)/.created
	$(PIP) install --force-reinstall --no-deps dist/*.whl
	touch $@

# An extra's requirements need no wheel, so `make -j` fetches them while it compiles.
$(VENV)/.with-%: pyproject.toml $(VENV)/.created
	$(BIN)/python -c 'import tomllib; p = tomllib.load(open("$<", "rb"))["project"]; \
		print(*p["dependencies"], *p["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(PIP) install --no-compile -r $@.txt
	touch $@
