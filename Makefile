# The guest's kernel package, such as linux-image-6.12-amd64. The default is the distribution's own.
KERNEL ?=
# Where `make run` puts its sockets, for `sassd ctl --dir`.
SHELF ?= images/build/shelf

BUILD := images/build
GUEST := $(BUILD)/$(or $(KERNEL),default)
RECIPE := images/build-guest.sh $(shell find images/overlay -type f)
SCRIPTS := .ci/run $(wildcard images/*.sh qemu/*.sh images/overlay/usr/local/sbin/* images/overlay/etc/init.d/*)
SASSD := $(or $(CARGO_TARGET_DIR),target)/release/sassd


export SASSD_GUEST := $(abspath $(GUEST))

.PHONY: run test lint guest tools sassd

run: sassd $(GUEST)/drive.sassd
	$(SASSD) run $(GUEST)/drive.sassd --dir $(SHELF) -- qemu/launch.sh

test: lint guest
	cargo test --locked

lint: tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	shellcheck $(SCRIPTS)
	shellcheck --shell=bash --exclude=SC2164 images/overlay/root/.bash_profile

guest: $(GUEST)/disk.raw

tools:
	@images/host-tools.sh

sassd: tools
	cargo build --locked --release

$(GUEST)/disk.raw: $(RECIPE) | tools
	images/build-guest.sh $(GUEST) $(KERNEL)

# This has the user's files, so a newer recipe does not replace it.
$(GUEST)/drive.sassd: | sassd guest
	$(SASSD) create $@ --from $(GUEST)/disk.raw
