#!/usr/bin/env bash
# Lays the guest's packaged kernel out in DIR as a build directory, in which modules can be built.
# Usage: lay-out-kernel.sh GUEST DIR
set -euo pipefail
guest=$(realpath "$1")
out=$(realpath -m "$2")
version=$(grep -aom 1 'vermagic=[^ ]*' "$guest/modules/virtio_scsi.ko" | cut -d= -f2)
mapfile -t packages < <(apt-get install --simulate --reinstall --no-install-recommends "linux-headers-$version" |
    awk '$1 == "Inst" && $2 ~ /^linux-.*(headers|kbuild)/ { print $2 }')
rm -rf "$out" "$out.packages"
mkdir -m 777 "$out.packages"
cd "$out.packages"
apt-get download --quiet --quiet "${packages[@]}"
for deb in *.deb; do dpkg-deb --extract "$deb" . && rm "$deb"; done

headers=$PWD/usr/src/linux-headers-$version
sed -i "s|/usr/src/|$PWD/usr/src/|" "$headers/Makefile"
# With this file, building a module would need pahole.
rm -f "$headers/vmlinux"
mkdir -p "$headers/arch/x86/boot"
cp "$guest/vmlinuz" "$headers/arch/x86/boot/bzImage"
cp "$guest"/modules/{*.ko,modules.builtin,modules.builtin.modinfo} "$headers"
ln -s "$headers" "$out"
touch "$headers/.config"
