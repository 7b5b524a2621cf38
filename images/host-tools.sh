#!/usr/bin/env bash
# Installs the tools that the host machine needs to build and run the guest. Without apt, lists the missing tools.
# Usage: host-tools.sh [tests]. With "tests", also installs the tools for the tests and the linters.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=images/step.sh
source "$here/step.sh"
tools=$build/tools

# Each entry is a command or a file, a colon, and the Debian package that provides it.
requirements=(
    cc:gcc /usr/include/stdio.h:libc6-dev mmdebstrap:mmdebstrap newuidmap:uidmap mount:mount fakeroot:fakeroot
    mke2fs:e2fsprogs sfdisk:fdisk mkfs.vfat:dosfstools mcopy:mtools depmod:kmod cpio:cpio xz:xz-utils zstd:zstd
    /usr/share/keyrings/debian-archive-keyring.gpg:debian-archive-keyring
)
[[ ${1:-} != tests ]] || requirements+=(
    shellcheck:shellcheck strace:strace fsfreeze:util-linux xmllint:libxml2-utils strip:binutils
    virt-xml-validate:libvirt-clients /usr/share/ovmf/OVMF.fd:ovmf qemu-img:qemu-utils bzip2:bzip2 lz4:lz4 zip:zip
    iscsi-test-cu:libiscsi-bin /usr/include/libelf.h:libelf-dev
)
is_present() { [[ -e $1 ]] || command -v "$1" >/dev/null; }
install() {
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install --yes --no-remove --no-install-recommends "$@"
}

# Unpacks QEMU into the build directory. This is used if installing QEMU would remove one of the user's packages.
unpack_qemu() {
    "$here/unpack.sh" "$tools/root" qemu-system-x86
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
for entry in "${requirements[@]}"; do is_present "${entry%:*}" || missing+=("${entry#*:}"); done
if ((${#missing[@]} == 0)) && is_present qemu-system-x86_64; then exit 0; fi

if ! is_present apt-get; then
    is_present qemu-system-x86_64 || missing+=(qemu-system-x86)
    echo "This machine lacks the tools of these Debian packages: ${missing[*]}" >&2
    require_apt
fi
echo "Some packages are missing, so apt installs them as root." >&2
as_root true
step 'Updating the package lists' update_package_lists
((${#missing[@]} == 0)) || step "Installing ${missing[*]}" install "${missing[@]}"
if is_present qemu-system-x86_64; then
    exit 0
elif apt-get install --simulate --no-remove --no-install-recommends qemu-system-x86 &>/dev/null; then
    step 'Installing QEMU' install qemu-system-x86
else
    step "Unpacking QEMU into $tools" unpack_qemu
fi
