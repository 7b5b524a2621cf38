#!/usr/bin/env bash
# Installs what the guests and the tests need on the host, or says what is missing.
set -euo pipefail
tools=$(cd "$(dirname "$0")" && pwd)/build/tools
PATH=$tools/bin:$PATH:/usr/sbin:/sbin

# A command or a file, and the Debian package that has it.
needs=(
    cc:gcc mmdebstrap:mmdebstrap newuidmap:uidmap fakeroot:fakeroot mke2fs:e2fsprogs sfdisk:fdisk
    mkfs.vfat:dosfstools mcopy:mtools shellcheck:shellcheck strace:strace fsfreeze:util-linux
    xmllint:libxml2-utils virt-xml-validate:libvirt-clients /usr/share/ovmf/OVMF.fd:ovmf
    qemu-img:qemu-utils xz:xz-utils zstd:zstd bzip2:bzip2 lz4:lz4 zip:zip iscsi-test-cu:libiscsi-bin
    /usr/share/keyrings/debian-archive-keyring.gpg:debian-archive-keyring
)
has() { [[ -e $1 ]] || command -v "$1" >/dev/null; }
as_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }
install() {
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install --yes --no-remove --no-install-recommends "$@"
}

# Where installing QEMU would remove one of the user's packages, it runs from the build folder.
unpack_qemu() {
    "$(dirname "$0")/unpack.sh" "$tools/root" qemu-system-x86
    mkdir -p "$tools/bin"
    cat >"$tools/bin/qemu-system-x86_64" <<'WRAPPER'
#!/bin/sh
root=$(dirname "$0")/../root
export LD_LIBRARY_PATH="$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu"
export QEMU_MODULE_DIR="$root/usr/lib/x86_64-linux-gnu/qemu"
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" "$@"
WRAPPER
    chmod +x "$tools/bin/qemu-system-x86_64"
}

missing=()
for need in "${needs[@]}"; do has "${need%:*}" || missing+=("${need#*:}"); done
if ((${#missing[@]} == 0)) && has qemu-system-x86_64; then exit 0; fi

if ! has apt-get; then
    has qemu-system-x86_64 || missing+=(qemu-system-x86)
    echo "Install your system's packages for these, and run make again: ${missing[*]}" >&2
    exit 1
fi
as_root apt-get update || echo "Some package lists are out of date; going on with the rest." >&2
((${#missing[@]} == 0)) || install "${missing[@]}"
has qemu-system-x86_64 || install qemu-system-x86 || unpack_qemu
