# Builds, tests and installs sassd. CONTRIBUTING.md describes the targets.

# The variables that `make run` accepts, and the option of `sassd vm` that each sets; see `sassd vm --help`.
# The tests accept KERNEL too, if it names a package.
VM_OPTIONS := SHARE=--share SCRIPT=--script TIMEOUT=--timeout KERNEL=--kernel APPEND=--append PACKAGES=--packages \
	CREATE=--create SERVE=--serve
# The directory for the sockets of `make run`. Pass it to `sassd ctl --dir`.
SHELF ?= images/build/shelf
# How many seconds `make soak`, and each target of `make fuzz`, runs.
DURATION ?= 600

# Where `make install` puts the program.
PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),,$(PREFIX))/etc

GUEST := images/build/$(or $(KERNEL),default)
QEMU10 := images/build/qemu10/bin/qemu-system-x86_64
SCRIPTS := .ci/run $(wildcard images/*.sh qemu/*.sh tests/guest/*.sh examples/*.sh images/overlay/usr/local/*bin/* images/overlay/etc/*.d/*)
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
# Clear MAKEFLAGS, so that make's job limit does not apply to cargo.
CARGO := MAKEFLAGS= cargo
SASSD := $(TARGET)/release/sassd
TOOLS_BIN := $(TARGET)/tools/bin
TGT := $(TARGET)/tools/tgt
FUZZERS := $(addprefix fuzz-,commands framing image control iscsi profile dump)

export SASSD_GUEST := $(abspath $(GUEST))

.PHONY: run install test check check-library check-program lint bench soak fuzz $(FUZZERS) guest guests tools sassd

# Turns one VARIABLE and --option of VM_OPTIONS into an argument of `sassd vm`. The value is passed through the
# environment, so that neither make nor the shell expands it.
define pass_vm_option
ifneq ($$(origin $1),undefined)
run: export VM_$1 := $$(value $1)
VM_ARGUMENTS += $$(if $$(value $1)$(filter CREATE,$1),$2="$$$$VM_$1")
unexport $1
endif
endef
$(foreach option,$(VM_OPTIONS),$(eval $(call pass_vm_option,$(word 1,$(subst =, ,$(option))),$(word 2,$(subst =, ,$(option))))))

run: sassd
	@$(SASSD) vm --cache images/build --dir '$(SHELF)' $(VM_ARGUMENTS)

install:
	$(CARGO) build --locked --release
	DESTDIR='$(DESTDIR)' qemu/install.sh $(SASSD) '$(PREFIX)' '$(SYSCONFDIR)'

# Runs all checks and tests. The guests are built in parallel with `make check`.
test: tools
	$(MAKE) --no-print-directory --jobs=2 check guests
	$(CARGO) test --locked --test guest

# Many of these tests wait for a timer or the disk, so two suites run at once, with more threads than cores.
check: export RUST_TEST_THREADS ?= $(shell echo $$((2 * $$(nproc))))
check: lint
	$(CARGO) test --locked --no-run
	@MAKEFLAGS= $(MAKE) --no-print-directory --jobs=2 --output-sync check-library check-program

check-library:
	$(CARGO) test --locked --lib --test layers --test drive
	$(CARGO) test --locked --doc

check-program:
	$(CARGO) test --locked --test socket

lint: tools
	$(CARGO) fmt --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	$(CARGO) clippy --locked --all-targets --all-features -- --deny warnings
	$(CARGO) clippy --locked --no-default-features --lib --examples -- --deny warnings
	! $(CARGO) tree --locked --no-default-features --edges no-dev --prefix none | grep -E '^(clap|ratatui|cc) '
	RUSTDOCFLAGS='--deny warnings' $(CARGO) doc --locked --no-deps --lib --document-private-items
	shellcheck --external-sources $(SCRIPTS)
	shellcheck --shell=bash images/overlay/root/.bash_profile

bench: $(TOOLS_BIN)/vhost-device-scsi $(TGT)
	PEER=$< TGT=$(TGT) $(CARGO) bench --locked --all-features --bench speed

soak:
	DURATION=$(DURATION) $(CARGO) bench --locked --all-features --bench soak

fuzz: $(FUZZERS)

$(FUZZERS): fuzz-%: $(TOOLS_BIN)/cargo-fuzz
	mkdir -p $(addprefix fuzz/corpus/,control profile dump)
	cp src/profile/built_in/*.toml fuzz/corpus/profile
	cp tests/fixtures/*.txt fuzz/corpus/dump
	grep '^{"command"' docs/control.md | split -l 2 - fuzz/corpus/control/documented-
	$< run --sanitizer none --debug-assertions $* -- -max_total_time=$(DURATION) -timeout=20 -len_control=0

guest: tools
	@images/build-guest.sh $(GUEST) $(KERNEL)

guests: guest $(QEMU10) $(GUEST)/linux/.config

tools:
	@images/host-tools.sh tests

sassd:
	@images/host-tools.sh
	@$(CARGO) build --locked --release

# tgt is unpacked and not installed, because installing it would start an iSCSI target that listens on all addresses.
$(TGT):
	images/unpack.sh $@ tgt

$(TOOLS_BIN)/%:
	$(CARGO) install $* --locked --root $(TARGET)/tools

$(GUEST)/stamp: guest ;

$(GUEST)/linux/.config: tests/guest/lay-out-kernel.sh $(GUEST)/stamp
	$< $(GUEST) $(GUEST)/linux

$(QEMU10): images/unpack-qemu10.sh | tools
	$< images/build/qemu10
