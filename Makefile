VENV := .venv
BIN := $(VENV)/bin

.PHONY: setup demo test test-oldest test-vm lint deb p4 bpf

setup: $(VENV)/installed
	@scripts/install-packages

$(VENV)/installed: pyproject.toml
	@scripts/install-packages
	test -x $(BIN)/pip || python3 -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

demo: setup
	@echo "Stock routers under a VXLAN overlay:"
	$(BIN)/tpmctl bench fattree:4 --fabric routed --schemes ecmp,adaptive --traffic bijection
	@echo "Switches that run our switch program:"
	$(BIN)/tpmctl bench fattree:4 --rate 5M --schemes ecmp,pflbs,adaptive --traffic bijection

# Most tests wait for a lab, so three files run side by side.
test: setup
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-oldest: setup
	scripts/test-oldest

test-vm: setup deb
	@scripts/install-packages debootstrap e2fsprogs qemu-system-x86
	$(BIN)/pytest -x tests/vm

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

deb:
	@scripts/install-packages debhelper lintian
	debian/rules clean
	debian/rules binary
	debian/rules clean

p4:
	scripts/build-p4

bpf:
	scripts/build-bpf
