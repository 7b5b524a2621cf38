#!/usr/bin/env bash
# Boots the guest that `make guest` builds, from a virtio disk whose changes are discarded, with user-mode networking.
# Usage: boot.sh [QEMU_ARGUMENT...]
# Environment: SASSD_GUEST is the guest's directory. APPEND adds kernel arguments. ROOT is a qcow2 overlay of the
# guest's root.ext4 to boot from instead; a migration needs this, because both QEMUs must see the same disk.
set -euo pipefail
here=$(dirname "$0")
guest=${SASSD_GUEST:-$here/../images/build/default}
root="${guest//,/,,}/root.ext4,format=raw,snapshot=on"
[[ -z ${ROOT:-} ]] || root="${ROOT//,/,,},format=qcow2"

exec "$here/launch.sh" -kernel "$guest/vmlinuz" -initrd "$guest/initrd" \
    -append "root=/dev/vda console=ttyS0 quiet mitigations=off norandmaps cryptomgr.notests ${APPEND:-}" \
    -drive "if=virtio,file=$root" -m 1G \
    -netdev user,id=network -device virtio-net-pci,netdev=network,romfile= "$@"
