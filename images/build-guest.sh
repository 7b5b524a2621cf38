#!/usr/bin/env bash
# Builds the guest in DIR, unless DIR is up to date. The results are vmlinuz, initrd, modules, root.ext4 and disk.raw.
# disk.raw boots under both SeaBIOS and UEFI.
# Usage: build-guest.sh DIR [KERNEL_PACKAGE [PACKAGE...]]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=images/step.sh
source "$here/step.sh"
out=$(realpath -m "$1")

packages=(
    apt bash busybox mount kmod udev dmsetup kpartx multipath-tools sg3-utils sg3-utils-udev sdparm
    smartmontools lsscsi fio libiscsi-bin e2fsprogs mdadm procps xz-utils zstd grub-pc-bin grub-efi-amd64-bin
    open-iscsi python3 python3-pexpect python3-pycurl lvm2 nano less "${@:3}"
)

# Prints the host machine's Debian or Ubuntu apt sources, without third-party repositories.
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
        update_package_lists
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
            # Debian 12's default kernel is too old for command duration limits and atomic writes.
            kernel='linux-image-6.12-amd64'
        else
            kernel='linux-image-amd64'
        fi
    fi
    tar -C "$here/overlay" --owner=0 --group=0 -cf "$work/overlay.tar" .
    # shellcheck disable=SC2016 # mmdebstrap gives its hooks the root as $1
    mmdebstrap --variant=essential --include="${packages[*]}" \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --customize-hook="tar-in $work/overlay.tar /" \
        --customize-hook='chroot "$1" /usr/local/sbin/install-kernel '"$kernel" \
        --customize-hook='chroot "$1" /usr/local/sbin/install-loaders' \
        --customize-hook='chroot "$1" /usr/local/sbin/install-fence-scsi' \
        '' "$work/root.tar" - <<<"$sources"
}

build_file_system() {
    # shellcheck disable=SC2016 # the inner shell expands these
    fakeroot sh -ec 'mkdir "$1/root"; tar -C "$1/root" -xf "$1/root.tar"
        mke2fs -q -t ext4 -L sassd-root -d "$1/root" "$1/root.ext4" "$2"M' sh "$work" "$root_size"
    cp "$work/root/boot/vmlinuz" "$work/root/boot/initrd" "$work"
    cp -r "$work"/root/usr/lib/modules/* "$work/modules"
}

build_efi_partition() {
    mkdir -p "$work/EFI/BOOT"
    cp "$work/root/boot/loader.efi" "$work/EFI/BOOT/BOOTX64.EFI"
    mkfs.vfat -C -h 2048 "$work/boot.fat" $((63 * 1024)) >/dev/null
    mcopy -s -i "$work/boot.fat" "$work/EFI" ::
}

build_disk() {
    local disk=$work/disk.raw
    truncate -s $((64 + root_size))M "$disk"
    printf '1MiB,63MiB,ef,*\n64MiB,,83\n' | sfdisk --quiet "$disk"
    dd if="$work/root/usr/lib/grub/i386-pc/boot.img" of="$disk" bs=440 count=1 conv=notrunc status=none
    dd if="$work/root/boot/loader.bios" of="$disk" seek=1 conv=notrunc status=none
    dd if="$work/boot.fat" of="$disk" bs=1M seek=1 conv=notrunc,sparse status=none
    dd if="$work/root.ext4" of="$disk" bs=1M seek=64 conv=notrunc,sparse status=none
}

mkdir -p "$out"
exec {lock}>"$out/lock"
flock "$lock"
# The stamp identifies the inputs of the build: this script, the overlay and the package names.
stamp=$(cd "$here" && find build-guest.sh overlay -type f | LC_ALL=C sort | xargs cat | sha256sum)" ${2:-} ${*:3}"
[[ ! -e $out/stamp || $(<"$out/stamp") != "$stamp" ]] || exit 0
require_apt
for package in "${@:2}"; do
    if [[ -n $package && $(apt-cache search --names-only '^bash$') && ! $(apt-cache show "$package" 2>/dev/null) ]]; then
        echo "apt has no package $package." >&2
        exit 1
    fi
done
work=$(mktemp -d "$out/work.XXXXXX")
trap 'rm -rf "$work"' EXIT
step 'Building the guest, which takes a few minutes once' build_root "${2:-}"
# The size of the root file system in MiB, with at least 1 GiB to spare for the user's files.
root_size=$(((($(stat -c %s "$work/root.tar") >> 30) + 2) << 10))
step 'Making its file system' build_file_system
build_efi_partition
step 'Making its disk' build_disk
rm -rf "$out/modules"
mv "$work"/{vmlinuz,initrd,modules,root.ext4,disk.raw} "$out"
echo "$stamp" >"$out/stamp"
