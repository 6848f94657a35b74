# SPDX-License-Identifier: GPL-2.0
#
#   make [KDIR=DIR]          build the module for a kernel with Rust support
#   make modules_install     install it
#   make clean               remove what `make` built
#
# These install what they need and run the module only in a guest:
#
#   make demo                a file system on an emulated zoned disk
#   make test                lint, the engine's tests and the selftests
#   make test-layouts        the common selftests for each layout in LAYOUTS
#   make test-debug [TESTS=] the selftests under KASAN, lockdep and kmemleak
#   make fuzz [TARGETS=]     fuzz the table line and the metadata
#   make soak [CUTS=N]       torture each layout through a million power cuts
#   make soak-guest          200 power cuts under ext4 and XFS, on the real module
#   make mutants             plant bugs in the engine, and see the torture catch them
#   make deb                 Debian packages, in out/deb
#   make test-packages       install them in a clean Debian 13, reboot it and cut its power
#   make test-kernels        the selftests on each kernel series in KERNELS
#   make test-release [STAGES=] the pages' commands in a clean Debian 13, then those two
#   make papers [TRACE=]     the papers' results beside ours, in modelled time
#   make bench [TRACE=FILE]  the layouts beside dm-zoned, btrfs, f2fs and a conventional
#                            disk; WORKS= and SUBJECTS= choose among them
#   make bench-model [TRACE=] the layouts in modelled time; WORKS= chooses
#   make figures TRACE=FILES run both, and put their tables and plots in the manual
#   make lint                the linters alone
#   make replay TRACE=FILE   replay a block trace and print what the cache did

KDIR ?= /lib/modules/$(shell uname -r)/build
CUTS ?= 1000000
LAYOUTS ?= mucache eregion sblock adaptive vguard caveat strict-append
KERNELS ?= 7.2 7.3

.PHONY: modules modules_install clean demo test lint replay soak soak-guest mutants test-debug fuzz

modules modules_install clean:
	@test -f "$(KDIR)/Makefile" || \
		{ echo "No kernel build tree in $(KDIR): set KDIR, or try 'make demo'." >&2; exit 1; }
	@mkdir -p out/kbuild
	$(MAKE) -C "$(KDIR)" M="$(CURDIR)/drivers/md/dm-smr-stl" MO="$(CURDIR)/out/kbuild" \
		CONFIG_DM_SMR_STL=m $@

demo:
	@SMR_NO_TOOLS=1 scripts/vm -- scripts/guest/demo </dev/null

test lint:
	@scripts/$@ </dev/null

test-debug:
	@scripts/debug/test $(TESTS) </dev/null

fuzz:
	@scripts/fuzz $(TARGETS) </dev/null

replay:
	@test -f "$(TRACE)" || { echo "Usage: make replay TRACE=FILE, where FILE exists." >&2; exit 1; }
	@selftests/run replay /dev/stdin <"$(TRACE)"

soak:
	@scripts/setup
	@for layout in $(LAYOUTS); do \
		scripts/in-root cargo run --manifest-path tools/Cargo.toml --release --package smrsim -- \
			torture --layout $$layout --cuts $(CUTS) || exit; \
	done

soak-guest:
	@selftests/soak </dev/null

mutants:
	@scripts/setup
	@scripts/in-root tools/smrsim/mutants/run

.PHONY: bench bench-model figures papers test-layouts
bench:
	@TRACE="$(TRACE)" $(if $(SUBJECTS),STL_TARGETS="$(SUBJECTS)") bench/run $(WORKS) </dev/null

bench-model:
	@STL_WORKS="$(WORKS)" bench/model $(TRACE) </dev/null

figures:
	@bench/figures $(TRACE) </dev/null

papers:
	@bench/papers $(TRACE) </dev/null

test-layouts:
	@for layout in $(LAYOUTS); do \
		STL_LAYOUT=$$layout selftests/run $$($(MAKE) -s --no-print-directory -C selftests list-common STL_LAYOUT=$$layout) \
			</dev/null || exit; \
	done

.PHONY: deb test-packages test-kernels test-release
deb:
	@scripts/package/build </dev/null

test-packages: deb
	@scripts/package/test </dev/null

test-kernels:
	@for kernel in $(KERNELS); do SMR_KERNEL=$$kernel selftests/run </dev/null || exit; done

test-release:
	@scripts/release/test $(STAGES) </dev/null
