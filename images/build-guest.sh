#!/usr/bin/env bash
# Builds the guest into DIR: vmlinuz, initrd, root.ext4 and disk.raw, which both firmwares boot.
# Usage: build-guest.sh DIR [KERNEL_PACKAGE]
set -euo pipefail
recipe=$(cd "$(dirname "$0")" && pwd)
out=$(realpath -m "$1")
PATH=$PATH:/usr/sbin:/sbin

packages=(
    apt bash busybox mount kmod udev dmsetup kpartx multipath-tools sg3-utils sg3-utils-udev sdparm
    smartmontools lsscsi fio libiscsi-bin e2fsprogs mdadm procps xz-utils zstd grub-pc-bin grub-efi-amd64-bin
    open-iscsi python3 python3-pexpect python3-pycurl
)

# The distribution's own entries among the machine's apt sources, without third parties.
distribution_sources() {
    local origin
    for origin in Debian Ubuntu; do
        # shellcheck disable=SC2016 # apt expands these, not the shell
        apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' \
            'Created-By: Packages' "Origin: $origin"
    done | sort -u
}

build_root() {
    local sources kernel=${1:-}
    sources=$(distribution_sources)
    if [[ -z $sources ]]; then
        if ((EUID == 0)); then apt-get update; else sudo apt-get update; fi || true
        sources=$(distribution_sources)
    fi
    if [[ -z $sources ]]; then
        echo "The guest is built from Debian or Ubuntu apt sources, and this machine has none." >&2
        exit 1
    fi
    if [[ -z $kernel ]]; then
        if grep -q '^ID=ubuntu' /etc/os-release; then
            kernel='linux-image-generic'
        elif apt-cache show linux-image-6.12-amd64 &>/dev/null; then
            # Debian 12's usual kernel is too old for duration limits and atomic writes.
            kernel='linux-image-6.12-amd64'
        else
            kernel='linux-image-amd64'
        fi
    fi
    tar -C "$recipe/overlay" --owner=0 --group=0 -cf "$work/overlay.tar" .
    # shellcheck disable=SC2016 # mmdebstrap gives its hooks the root as $1
    mmdebstrap --variant=essential --include="${packages[*]}" \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --customize-hook="tar-in $work/overlay.tar /" \
        --customize-hook='chroot "$1" /usr/local/sbin/install-kernel '"$kernel" \
        --customize-hook='chroot "$1" /usr/local/sbin/install-loaders' \
        --customize-hook='chroot "$1" /usr/local/sbin/install-fence-scsi' \
        '' "$work/root.tar" - <<<"$sources"
    # shellcheck disable=SC2016 # the inner shell expands these
    fakeroot sh -ec 'mkdir "$1/root"; tar -C "$1/root" -xf "$1/root.tar"
        mke2fs -q -t ext4 -L sassd-root -d "$1/root" "$1/root.ext4" 2G >/dev/null' sh "$work"
    cp "$work/root/boot/vmlinuz" "$work/root/boot/initrd" "$work"
}

build_efi_partition() {
    mkdir -p "$work/EFI/BOOT"
    cp "$work/root/boot/loader.efi" "$work/EFI/BOOT/BOOTX64.EFI"
    mkfs.vfat -C -h 2048 "$work/boot.fat" $((63 * 1024)) >/dev/null
    mcopy -s -i "$work/boot.fat" "$work/EFI" ::
}

build_disk() {
    local disk=$work/disk.raw
    truncate -s $((64 + 2048))M "$disk"
    printf '1MiB,63MiB,ef,*\n64MiB,,83\n' | sfdisk --quiet "$disk"
    dd if="$work/root/usr/lib/grub/i386-pc/boot.img" of="$disk" bs=440 count=1 conv=notrunc status=none
    dd if="$work/root/boot/loader.bios" of="$disk" seek=1 conv=notrunc status=none
    dd if="$work/boot.fat" of="$disk" bs=1M seek=1 conv=notrunc,sparse status=none
    dd if="$work/root.ext4" of="$disk" bs=1M seek=64 conv=notrunc,sparse status=none
}

mkdir -p "$out"
work=$(mktemp -d "$out/work.XXXXXX")
trap 'rm -rf "$work"' EXIT
build_root "${2:-}"
build_efi_partition
build_disk
mv "$work"/{vmlinuz,initrd,root.ext4,disk.raw} "$out"
