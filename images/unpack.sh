#!/usr/bin/env bash
# Unpacks a package into DIR, together with any dependencies that are not installed. Installs nothing.
# Usage: unpack.sh DIR PACKAGE
set -euo pipefail
mapfile -t packages < <(apt-get install --simulate --reinstall --no-install-recommends "$2" |
    awk '$1 == "Inst" { print $2 }')
debs=$(mktemp -d)
trap 'rm -r "$debs"' EXIT
chmod 777 "$debs"
mkdir -p "$1"
(cd "$debs" && apt-get download "${packages[@]}")
for deb in "$debs"/*.deb; do dpkg-deb --extract "$deb" "$1"; done
