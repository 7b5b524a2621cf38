# shellcheck shell=bash
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin EDITOR=nano
# Set SCRATCH to the multipath device of drive 1, the scratch drive.
for holder in /sys/class/scsi_disk/*:0:1:0/device/block/*/holders/*; do
    [[ -e $holder ]] && export SCRATCH && SCRATCH=/dev/mapper/$(<"$holder/dm/name")
done
if mountpoint -q /share; then cd /share || return; else cd || return; fi
