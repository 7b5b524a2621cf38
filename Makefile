# The guest's kernel package, such as linux-image-amd64. The default is the distribution's own, on Debian 6.12 or later.
KERNEL ?=
# Where `make run` puts its sockets, for `sassd ctl --dir`.
SHELF ?= images/build/shelf
# How long `make soak`, and each target of `make fuzz`, runs.
DURATION ?= 600

# Where `make install` puts the program.
PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),,$(PREFIX))/etc

GUEST := images/build/$(or $(KERNEL),default)
QEMU10 := images/build/qemu10/bin/qemu-system-x86_64
SCRIPTS := .ci/run $(wildcard images/*.sh qemu/*.sh tests/guest/*.sh examples/*.sh images/overlay/usr/local/*bin/* images/overlay/etc/*.d/*)
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
SASSD := $(TARGET)/release/sassd
HELPERS := $(TARGET)/tools/bin
TGT := $(TARGET)/tools/tgt
FUZZERS := $(addprefix fuzz-,commands framing image control iscsi profile dump)

export SASSD_GUEST := $(abspath $(GUEST))

.PHONY: run install test lint bench soak fuzz $(FUZZERS) guest tools sassd

run: sassd $(GUEST)/drive.sassd
	$(SASSD) run $(GUEST)/drive.sassd --dir $(SHELF) -- qemu/launch.sh

install:
	cargo build --locked --release
	DESTDIR='$(DESTDIR)' qemu/install.sh $(SASSD) '$(PREFIX)' '$(SYSCONFDIR)'

test: lint guest $(QEMU10)
	cargo test --locked

lint: tools
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	cargo clippy --locked --all-targets --all-features -- --deny warnings
	shellcheck --external-sources $(SCRIPTS)
	shellcheck --shell=bash images/overlay/root/.bash_profile

bench: $(HELPERS)/vhost-device-scsi $(TGT)
	PEER=$< TGT=$(TGT) cargo bench --locked --all-features --bench speed

soak:
	DURATION=$(DURATION) cargo bench --locked --all-features --bench soak

fuzz: $(FUZZERS)

$(FUZZERS): fuzz-%: $(HELPERS)/cargo-fuzz
	mkdir -p $(addprefix fuzz/corpus/,control profile dump)
	cp src/profile/built_in/*.toml fuzz/corpus/profile
	cp tests/fixtures/*.txt fuzz/corpus/dump
	grep '^{"command"' docs/control.md | split -l 2 - fuzz/corpus/control/documented-
	$< run --sanitizer none --debug-assertions $* -- -max_total_time=$(DURATION) -timeout=20 -len_control=0

guest: tools
	@images/build-guest.sh $(GUEST) $(KERNEL)

tools:
	@images/host-tools.sh tests

sassd: tools
	cargo build --locked --release

# Installing it would start a target that listens to the whole network.
$(TGT):
	images/unpack.sh $@ tgt

$(HELPERS)/%:
	cargo install $* --locked --root $(TARGET)/tools

$(QEMU10): images/unpack-qemu10.sh | tools
	$< images/build/qemu10

# This has the user's files, so a newer recipe does not replace it.
$(GUEST)/drive.sassd: | sassd guest
	$(SASSD) create $@ --from $(GUEST)/disk.raw
