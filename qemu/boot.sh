#!/usr/bin/env bash
# Boots a VM from a drive image, with its console on this terminal.
# Usage: boot.sh IMAGE [QEMU_ARGUMENT...]
# SASSD names the program, and SHELF the directory for the sockets.
set -euo pipefail

# /dev/kvm can open on a machine whose processor cannot run a guest, so look at both.
if [[ -r /dev/kvm && -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
    accelerator=(-accel kvm -accel tcg)
else
    accelerator=(-accel tcg)
fi

exec "${SASSD:-sassd}" run "$1" ${SHELF:+--dir "$SHELF"} -- \
    qemu-system-x86_64 -M q35 "${accelerator[@]}" -smp 2 -m 1G -nic none -nographic "${@:2}"
