# Each target sets up what it needs in .venv.
#
#   make demo    convert and run a small trained model
#   make test    linters, type checks and tests; what needs a missing tool is skipped, unless CI is set
#   make dist    the sdist and the three wheels

# These are the Pythons of the TensorFlows that Larq works with.
IS_SUPPORTED := import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 14))
PYTHON ?= $(firstword $(shell for p in python3 python3.13 python3.12 python3.11 python3.10; do \
	$$p -c '$(IS_SUPPORTED)' 2>/dev/null && echo $$p && break; done))
BIN := .venv/bin
LIBRARY := converter/bnnconv/libbnnconv.so
KERNELS := $(shell find kernels -name '*.cc' -o -name '*.h')
PROGRAMS := $(wildcard examples/*.cc examples/*/*.c tests/*/*.c)

# uv is several times quicker, and builds the kernels while it downloads. Only pip knows a mirror named in pip.conf.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
install = $(BIN)/uv pip install --python $(BIN)/python --quiet $(1) || $(PIP) $(1)

# The first of these programs that is installed, and what to do when there is none.
first = $(firstword $(foreach name,$(1),$(shell command -v $(name))))
missing = echo "$@: skipped, since $(1) is not installed"; test -z "$$CI"

# Debian's `bazel` is a wrapper that refuses our .bazelversion.
BAZEL ?= $(call first,bazelisk bazel-4)
CLANG_FORMAT ?= $(call first,clang-format-19)
CLANG_TIDY ?= $(call first,clang-tidy-19)

.PHONY: demo test lint lint-python format-cpp tidy-cpp pytest bazel dist clean

demo: .venv/has-convert $(LIBRARY)
	@$(BIN)/bnnconv demo

test: lint bazel pytest

lint: lint-python format-cpp tidy-cpp

lint-python: .venv/has-torch
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format-cpp:
	@$(if $(CLANG_FORMAT),$(CLANG_FORMAT) --dry-run --Werror $(KERNELS) $(PROGRAMS),$(call missing,clang-format-19))

tidy-cpp:
	@$(if $(CLANG_TIDY),$(TIDY),$(call missing,clang-tidy-19))
TIDY = printf '%s\n' $(filter-out %_test.cc %_bench.cc %.h,$(KERNELS)) \
	| xargs -P $$(nproc) -I {} $(CLANG_TIDY) --quiet {} -- -std=c++17 -I. -Wall -Wextra -fno-caret-diagnostics

pytest: .venv/has-torch $(LIBRARY)
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

# Runs the command $(1), if Bazel and the programs $(2) are installed.
lacking = $(strip $(if $(BAZEL),,Bazel) $(foreach tool,$(1),$(if $(call first,$(tool)),,$(tool))))
with_bazel = @$(if $(call lacking,$(2)),$(call missing,$(call lacking,$(2))),$(1))
bazel_test = $(call with_bazel,$(BAZEL) test --config=strict $(1) //...,$(2))

bazel:
	$(call bazel_test)
	$(call bazel_test,--config=aarch64,aarch64-linux-gnu-g++ qemu-aarch64)
	$(call bazel_test,--config=pi4,aarch64-linux-gnu-g++ qemu-aarch64)
	$(call bazel_test,--config=pi5,aarch64-linux-gnu-g++ qemu-aarch64)
	$(call bazel_test,--config=armv7,arm-linux-gnueabihf-g++ qemu-arm)
	$(call with_bazel,cd examples/bazel && $(BAZEL) --batch run --spawn_strategy=local :list_ops)

dist: .venv/has-dev
	$(BIN)/python tools/build_dist.py

clean:
	rm -rf .venv build dist converter/*.egg-info converter/bnnconv/*.so

.venv/has-pip:
	$(if $(PYTHON),,$(error Converting needs a Python from 3.10 to 3.13. Install one, or set PYTHON to its path))
	@$(PYTHON) -m venv .venv
	@-$(PIP) uv
	@touch $@

# The version of Keras 2 chooses TensorFlow's. This is the one that `make test` uses.
# Larq pins NumPy 1, which Python 3.13 lacks, and runs on NumPy 2 all the same.
.venv/has-convert: pyproject.toml setup.py | .venv/has-pip
	@echo "Installing TensorFlow and building the kernels, which takes a minute or two the first time."
	@$(call install,--editable ".[convert]" "tf-keras~=2.19.0; python_version < '3.13'")
	@$(call install,--no-deps "larq~=0.14.0")
	@touch $@

# larq-zoo pins a protobuf that TensorFlow rejects, for training code that we do not use.
.venv/has-dev: .venv/has-convert
	@echo "Installing the tools that the tests use."
	@$(call install,--editable ".[dev]")
	@$(call install,--no-deps larq-zoo==2.4.0 zookeeper==1.4.0)
	@touch $@

# PyTorch's default build brings gigabytes of CUDA, so it is the CPU build or none. Brevitas pins an old setuptools.
.venv/has-torch: | .venv/has-dev
	@if $(PIP) --only-binary :all: torch==2.13.0+cpu 2>/dev/null; then \
		$(call install,--no-deps brevitas==0.13.4 dependencies==2.0.1 unfoldNd==0.2.3); \
	else \
		echo "pip finds no CPU build of PyTorch, so the tests that need it are skipped. See docs/contributing.md."; \
	fi
	@touch $@

# Installing builds it too, so this runs only after the kernels have changed.
$(LIBRARY): $(KERNELS) kernels/flags.bzl | .venv/has-convert
	$(BIN)/python tools/build_library.py $@
