# Every target sets up what it needs. docs/building.md describes them.

PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
BENCH_ARGS ?=

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
export PIP_DISABLE_PIP_VERSION_CHECK := 1
PIP := "$(BIN)/python" -m pip --quiet
# Two workers fill two cores, so idle threads must not spin.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive "$(BIN)/python" -m pytest -q -n 2

# $(call wheel,NAME,MESON OPTIONS) builds build-NAME/wheel/*.whl, recompiling only what changed.
define wheel
rm -rf build-$(1)/wheel
$(PIP) wheel . --no-build-isolation --no-deps --wheel-dir build-$(1)/wheel \
	-Cbuild-dir=build-$(1)/meson $(addprefix -Csetup-args=,$(2))
endef

# A variant is unpacked into build-NAME/site, and leaves the environment's own copy alone.
define variant
$(call wheel,$(1),$(2))
rm -rf build-$(1)/site
$(PIP) install --no-deps --target build-$(1)/site build-$(1)/wheel/*.whl
endef

.PHONY: demo install test lint docs sanitize test-serial test-packaging test-clang test-aarch64
.PHONY: cross-windows bench clean
.NOTPARALLEL:

demo: install
	"$(BIN)/python" examples/cournot.py

install: $(VENV)/.has-build
	$(call wheel,release)
	$(PIP) install --no-deps --force-reinstall build-release/wheel/*.whl

test: install $(VENV)/.has-test
	$(PYTEST) $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	ruff check .
	ruff format --check .
	cython-lint $$(find src examples tests -name '*.pyx' -o -name '*.pxi' -o -name '*.pxd')
	mypy --strict src
	PYTHONPATH=src:tools lint-imports --no-cache

docs: $(VENV)/.has-docs
	mkdocs build

# Python is not built with the sanitizers, so their runtime is preloaded, and with it the C++ one,
# or SciPy could not throw. Leaks are looked for in the C programs only: the interpreter never
# frees much of its own memory.
SANITIZERS := address,undefined
sanitize: $(VENV)/.has-build $(VENV)/.has-test
	$(call variant,sanitize,-Db_sanitize=$(SANITIZERS) -Db_lundef=false -Dbounds_checks=true \
		-Doptimization=1 -Dc_args=-g1)
	PYTHONPATH="$(CURDIR)/build-sanitize/site" PYTHONMALLOC=malloc \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
	HIERGAMES_TEST_SANITIZERS=$(SANITIZERS) \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
	$(PYTEST) --capture=sys $(PYTEST_ARGS)

test-serial: install $(VENV)/.has-test
	$(call variant,serial,-Dopenmp=disabled)
	"$(BIN)/python" tests/packaging/same_bits.py build-serial/site
	PYTHONPATH="$(CURDIR)/build-serial/site" $(PYTEST) $(PYTEST_ARGS)

test-clang: export CC := clang
test-clang: $(VENV)/.has-build $(VENV)/.has-test
	$(call variant,clang)
	PYTHONPATH="$(CURDIR)/build-clang/site" $(PYTEST) $(PYTEST_ARGS)

test-aarch64: install $(VENV)/.has-test
	"$(BIN)/python" tests/packaging/cross.py aarch64 build-release/meson build-aarch64

cross-windows: install
	"$(BIN)/python" tests/packaging/cross.py windows build-release/meson build-windows \
		--python "$(WINDOWS_PYTHON)"

test-packaging: install $(VENV)/.has-packaging
	"$(BIN)/python" tests/packaging/installs.py build-release/wheel/*.whl

bench: install $(VENV)/.has-bench
	"$(BIN)/python" bench/run.py $(BENCH_ARGS)

clean:
	rm -rf $(addprefix build-,aarch64 clang docs release sanitize serial windows) "$(VENV)"

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/python" tools/requirements.py $* > $@.txt
	$(PIP) install --requirement $@.txt
	touch $@
