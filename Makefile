# Each target sets up what it needs in .venv.
#
#   make demo    convert and run a small trained model
#   make test    linters, type checks and tests; what needs a missing tool is skipped, unless CI is set
#   make dist    the sdist and the three wheels

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
LIBRARY := converter/bnnconv/libbnnconv.so
KERNELS := $(shell find kernels -name '*.cc' -o -name '*.h')
JOBS := $(shell nproc)

# The first of these programs that is installed, and what to do when there is none.
first = $(firstword $(foreach name,$(1),$(shell command -v $(name))))
missing = @echo "$@: skipped, since $(1) is not installed"; test -z "$$CI"

# Debian's `bazel` is a wrapper that refuses our .bazelversion.
BAZEL ?= $(call first,bazelisk bazel-4 bazel)
CLANG_FORMAT ?= $(call first,clang-format-19)
CLANG_TIDY ?= $(call first,clang-tidy-19)

.PHONY: demo test lint lint-python format-cpp tidy-cpp pytest bazel bazel-host bazel-aarch64 bazel-armv7 dist clean

demo: .venv/has-convert $(LIBRARY)
	$(BIN)/bnnconv demo

test: lint pytest bazel

lint: lint-python format-cpp tidy-cpp

lint-python: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format-cpp:
	$(if $(CLANG_FORMAT),@$(CLANG_FORMAT) --dry-run --Werror $(KERNELS) examples/*.cc,$(call missing,clang-format-19))

tidy-cpp:
	$(if $(CLANG_TIDY),$(TIDY),$(call missing,clang-tidy-19))
TIDY = @printf '%s\n' $(filter-out %_test.cc %_bench.cc %.h,$(KERNELS)) \
	| xargs -P $(JOBS) -I {} $(CLANG_TIDY) --quiet {} -- -std=c++17 -I. -Wall -Wextra -fno-caret-diagnostics

pytest: .venv/has-dev $(LIBRARY)
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

bazel: bazel-host bazel-aarch64 bazel-armv7

bazel-host:
	$(if $(BAZEL),$(BAZEL) test --config=strict //...,$(call missing,Bazel))

bazel-aarch64: TOOLS = aarch64-linux-gnu-g++ qemu-aarch64
bazel-armv7: TOOLS = arm-linux-gnueabihf-g++ qemu-arm
bazel-aarch64 bazel-armv7: LACKS = $(strip $(if $(BAZEL),,Bazel) $(foreach tool,$(TOOLS),$(if $(call first,$(tool)),,$(tool))))
bazel-aarch64 bazel-armv7:
	$(if $(LACKS),$(call missing,$(LACKS)),$(BAZEL) test --config=strict --config=$(@:bazel-%=%) //...)

dist: .venv/has-dev
	$(BIN)/python tools/build_dist.py

clean:
	rm -rf .venv build dist converter/*.egg-info $(LIBRARY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The version of Keras 2 chooses TensorFlow's. This is the one that `make test` uses.
.venv/has-convert: pyproject.toml setup.py | $(BIN)/python
	@echo "Installing TensorFlow and building the kernels, which takes a few minutes the first time."
	$(PIP) --editable ".[convert]" "tf-keras~=2.19.0"
	@touch $@

# larq-zoo pins a protobuf that TensorFlow rejects, for training code that we do not use.
.venv/has-dev: pyproject.toml setup.py | $(BIN)/python
	$(PIP) --editable ".[dev]"
	$(PIP) --no-deps larq-zoo==2.4.0 zookeeper==1.4.0
	@touch $@ .venv/has-convert

$(LIBRARY): $(KERNELS) kernels/flags.bzl
	$(PYTHON) tools/build_library.py $@
