#!/usr/bin/env bash
# Boots the guest as boot.sh does, with both ports of a running server attached, so that it can do as it
# likes with the drives.
# Usage: attach.sh DIR HOST [QEMU_ARGUMENT...]
# SASSD names the program.
set -euo pipefail
here=$(dirname "$0")
ports=$("${SASSD:-sassd}" qemu-args --dir "$1" --host "$2" --t10-pi --qemu "$here/launch.sh")
shift 2
eval "set -- $ports \"\$@\""

exec "$here/boot.sh" "$@"
