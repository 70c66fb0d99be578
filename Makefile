PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
EXTENSION := gateway/_native.abi3.so
NATIVE := $(wildcard gateway/__init__.py native/*.py native/*/*.[ch])

APT_INSTALL := apt-get install -y --no-install-recommends build-essential libssl-dev python3-dev python3-venv
APT_IPSEC_MB := apt-get update && apt-get install -y --no-install-recommends libipsec-mb-dev
DNF_INSTALL := dnf install -y gcc openssl-devel python3-devel
HAS_TOOLCHAIN = { $(PYTHON) -c 'import ensurepip' && $(CC) -E -include openssl/core_names.h -include Python.h \
	-I"$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))')" - </dev/null; } >/dev/null 2>&1

.PHONY: demo test fuzz lint build wheel deb test-deb test-hosts reference toolchain

demo: $(VENV)/lab.installed $(EXTENSION)
	$(BIN)/raptor-gw demo $(if $(PAGE),--metrics 127.0.0.1:9464 --seconds 120)

test: lint
	$(BIN)/pytest --numprocesses 3 --dist worksteal -rs

fuzz: build
	$(BIN)/python -m tests.fuzz
	$(BIN)/python -m tests.lab.storms

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python -m tests.layers

build: $(VENV)/test.installed $(EXTENSION)
	$(BIN)/python -m compileall -q gateway

wheel: | $(BIN)/pip
	$(BIN)/pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .

deb:
	debian/build $(ARCH)

test-deb: deb build
	$(BIN)/pytest -rs tests/packaging/$(if $(ARCH),emulated,in_chroot).py

test-hosts: deb build
	$(BIN)/pytest -rs -x --verbose tests/hosts/booted.py

reference: build
	$(BIN)/python -m tests.ops.reference > docs/reference.md

# Root gets what is missing installed; anyone else gets the line that installs it.
toolchain:
	@$(HAS_TOOLCHAIN) || { \
		if command -v dnf >/dev/null; then install='$(DNF_INSTALL)'; \
		else install='apt-get update && $(APT_INSTALL)'; fi; \
		if [ "$$(id -u)" = 0 ]; then DEBIAN_FRONTEND=noninteractive sh -c "$$install"; fi; \
		$(HAS_TOOLCHAIN) || { echo "A C compiler, the headers of OpenSSL 3, or Python's headers or venv are missing." \
			"Run: sudo sh -c '$$install'" >&2; exit 1; }; }
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "$(PYTHON) is older than 3.11. Install a newer one, and run: make PYTHON=python3.11" >&2; exit 1; }

# On x86-64, Intel's library makes AES several times faster. Without it, OpenSSL does the work.
$(BIN)/pip: | toolchain
	@if [ "$$(uname -m)" = x86_64 ] && [ ! -e /usr/include/intel-ipsec-mb.h ]; then \
		{ [ "$$(id -u)" = 0 ] && DEBIAN_FRONTEND=noninteractive sh -c '$(APT_IPSEC_MB)'; } >/dev/null 2>&1 || \
		echo "For rates above a gigabit, install intel-ipsec-mb (libipsec-mb-dev) and build again." >&2; fi
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]' 'setuptools>=70.1'
	touch $@

$(EXTENSION): $(NATIVE) | $(BIN)/pip
	CFLAGS='-g -Werror' $(BIN)/python setup.py --quiet build_ext --inplace --force
