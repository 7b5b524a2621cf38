#!/usr/bin/env bash
# Prepares a kernel from a build directory to boot the guest: creates vmlinuz, initrd and modules in OUT.
# Usage: adopt-kernel.sh BUILD [GUEST OUT]. With BUILD alone, the script only checks that the kernel is usable.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=images/step.sh
source "$here/step.sh"
tree=$1 image=$1/arch/x86/boot/bzImage

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}
[[ -e $tree/.config ]] || fail "$tree has no .config, so it is not a kernel build directory."
missing=()
while IFS='=' read -r option allowed_value; do
    grep -qx "$option=[y$allowed_value]" "$tree/.config" || missing+=("$option")
done < <(grep ^CONFIG_ "$here/kernel.config")
if ((${#missing[@]} > 0)); then
    fail "The guest needs kernel options that $tree lacks: ${missing[*]}" \
        "Set them there with: scripts/config$(printf ' -e %s' "${missing[@]#CONFIG_}") && make olddefconfig"
fi
[[ -e $image ]] || fail "$tree has no arch/x86/boot/bzImage; run make there first."
(($# > 1)) || exit 0
guest=$2 out=$3

# The kernel_version field of the x86 boot header holds the offset of the version string, minus 0x200.
version_offset=$(od -An -tu2 -j $((0x20e)) -N 2 "$image")
version=$(dd if="$image" bs=1 skip=$((version_offset + 0x200)) count=128 status=none |
    tr '\0' ' ' | head -n 1 | cut -d ' ' -f 1)
modules=$out/lib/modules/$version

# Prefer modules.order to a search, because a reconfigured tree may still contain modules from an earlier build.
list_modules() {
    if [[ -s $tree/modules.order ]]; then
        sed 's/^kernel\///; s/\.k\?o$/.ko/' "$tree/modules.order" | while read -r module; do
            for file in "$module"{,.xz,.zst,.gz}; do [[ ! -e $tree/$file ]] || echo "$file"; done
        done
    else
        find "$tree" -regex '.*\.ko\(\.xz\|\.zst\|\.gz\)?' -printf '%P\n'
    fi
}

link_modules() {
    mkdir -p "$modules/kernel"
    list_modules | while read -r file; do printf '%s\0' "$tree/$file"; done | xargs -0 -r ln -sf -t "$modules/kernel"
    for list in modules.builtin modules.builtin.modinfo; do cp "$tree/$list" "$modules" || true; done
    ln -s "$tree" "$modules/build"
    depmod --basedir "$out" "$version"
    ln -s "$modules" "$out/modules"
}

# Appends a second cpio archive to the guest's initramfs. Linux unpacks the archives in order, so the list of modules
# in the second archive replaces the list in the first.
build_initrd() {
    local needed
    read -r -d '' -a needed <"$here/overlay/usr/local/share/boot-modules" || true
    "$here/overlay/usr/local/sbin/copy-modules" "$out" "$version" "$out/more/modules" "${needed[@]}" 9p 9pnet_virtio
    (cat "$guest/initrd" && cd "$out/more" && find . -mindepth 1 | cpio --quiet -o -H newc -R 0:0 | gzip -1) >"$out/initrd"
}

step "Listing the modules of Linux $version" link_modules
step 'Making its initramfs' build_initrd
ln -s "$image" "$out/vmlinuz"
if [[ ! -s $out/more/modules/order ]] && grep -qE '^CONFIG_(SCSI_VIRTIO|DM_MULTIPATH|9P_FS|EXT4_FS)=m' "$tree/.config"; then
    fail "$tree has none of the modules that the guest boots with; run make modules there first."
fi
