#!/usr/bin/env bash
# Unpacks Debian 13's QEMU 10 and all its libraries into DIR, and changes nothing else on the host machine.
# Run it as DIR/bin/qemu-system-x86_64.
# Usage: unpack-qemu10.sh DIR
set -euo pipefail
out=$(realpath -m "$1")
keyring=/usr/share/keyrings/debian-archive-keyring.gpg

# shellcheck disable=SC2016 # apt expands this, not the shell
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Created-By: Packages' 'Label: Debian' | sed -n 1p)
# If the host machine has no Debian source, take the default Debian mirror from the output of mmdebstrap.
[[ $mirror ]] || mirror=$(mmdebstrap --dry-run --verbose --variant=extract trixie 2>&1 | grep -om1 'http[^ ]*/debian' || true)
if [[ -z $mirror || ! -e $keyring ]]; then
    echo "QEMU 10 comes from a Debian mirror, which needs apt and the package debian-archive-keyring." >&2
    exit 1
fi

rm -rf "$out"
mkdir -p "$out"/{bin,root,apt/lists/partial,apt/archives/partial}
echo "deb [arch=amd64 signed-by=$keyring] $mirror trixie main" >"$out/apt/sources.list"
# With an empty status file, apt assumes that nothing is installed, and so downloads every dependency.
touch "$out/apt/status"
apt=(
    apt-get --quiet=2 -o "Dir::Etc::SourceList=$out/apt/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o "Dir::State=$out/apt" -o "Dir::State::status=$out/apt/status" -o "Dir::Cache=$out/apt"
    -o Debug::NoLocking=true -o "APT::Sandbox::User=$(id -un)"
)
echo "Fetching QEMU 10." >&2
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends qemu-system-x86 qemu-block-extra
for deb in "$out"/apt/archives/*.deb; do dpkg-deb --extract "$deb" "$out/root"; done
rm -rf "$out/apt" "$out"/root/usr/share/{doc,locale,man}

cat >"$out/bin/qemu-system-x86_64" <<'WRAPPER'
#!/bin/sh
usr=$(dirname "$0")/../root/usr
lib=$usr/lib/x86_64-linux-gnu
QEMU_MODULE_DIR=$lib/qemu exec "$lib/ld-linux-x86-64.so.2" --library-path "$lib" \
    "$usr/bin/qemu-system-x86_64" -L "$usr/share/qemu" -L "$usr/share/seabios" "$@"
WRAPPER
chmod +x "$out/bin/qemu-system-x86_64"
