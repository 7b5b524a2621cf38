#!/usr/bin/env bash
# Boots the guest with boot.sh, and attaches it as initiator HOST to both ports of the server in DIR. The guest's root
# file system is on another disk, so the guest may overwrite or break the server's drives.
# Usage: attach.sh DIR HOST [QEMU_ARGUMENT...]
# Environment: SASSD is the sassd program.
set -euo pipefail
here=$(dirname "$0")
ports=$("${SASSD:-sassd}" qemu-args --dir "$1" --host "$2" --t10-pi --qemu "$here/launch.sh")
shift 2
eval "set -- $ports \"\$@\""

exec "$here/boot.sh" "$@"
