#!/usr/bin/env bash
# Boots the guest from a throwaway disk of its own, with both ports of a running server attached,
# so that it can do as it likes with the drives. `make guest` builds it.
# Usage: attach.sh DIR HOST [QEMU_ARGUMENT...]
# SASSD names the program, SASSD_GUEST the guest's directory, and APPEND more kernel arguments.
# ROOT is a qcow2 overlay of the guest's root.ext4 to use instead, which two QEMUs can hand over.
set -euo pipefail
here=$(dirname "$0")
guest=${SASSD_GUEST:-$here/../images/build/default}
ports=$("${SASSD:-sassd}" qemu-args --dir "$1" --host "$2" --t10-pi --qemu "$here/launch.sh")
shift 2
eval "set -- $ports \"\$@\""
root="${guest//,/,,}/root.ext4,format=raw,snapshot=on"
[[ -z ${ROOT:-} ]] || root="${ROOT//,/,,},format=qcow2"

exec "$here/launch.sh" -kernel "$guest/vmlinuz" -initrd "$guest/initrd" \
    -append "root=/dev/vda console=ttyS0 quiet ${APPEND:-}" \
    -drive "if=virtio,file=$root" "$@"
