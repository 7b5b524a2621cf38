#!/usr/bin/env bash
# Starts QEMU with two vCPUs and the serial console on this terminal.
# Usage: sassd run IMAGE -- launch.sh [QEMU_ARGUMENT...]
# Environment: QEMU is the QEMU program to run.
set -euo pipefail
PATH=$PATH:${SASSD_BUILD:-$(dirname "$0")/../images/build}/tools/bin

# /dev/kvm may be accessible even if the CPU has no virtualization support, so check the CPU flags too.
if [[ -r /dev/kvm && -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
    accelerator=(-accel kvm -accel tcg)
else
    accelerator=(-accel tcg)
fi

# Without RDRAND, the first program that needs random numbers spins until Linux has gathered enough entropy.
exec "${QEMU:-qemu-system-x86_64}" -M q35 "${accelerator[@]}" -cpu qemu64,+rdrand -smp 2 -nic none -nographic "$@"
