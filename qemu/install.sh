#!/usr/bin/env bash
# Installs a built program, with its manual pages and the files that tell QEMU's tools and systemd where it is.
# Usage: install.sh PROGRAM PREFIX SYSCONFDIR. DESTDIR goes before both, for packagers.
set -euo pipefail
here=$(dirname "$0")
program=$1 prefix=$2 sysconfdir=$3
if [[ ! $prefix =~ ^/[[:alnum:]/._+-]*$ ]]; then
    echo "PREFIX must be an absolute path of letters, digits and ._+-, unlike $prefix" >&2
    exit 1
fi

# Installs standard input, through sudo only if the place is not the user's.
put() {
    local mode=$1 file=${DESTDIR:-}$2 as=()
    mkdir -p "${file%/*}" 2>/dev/null && [[ -w ${file%/*} ]] || as=(sudo)
    "${as[@]}" install -D -m "$mode" /dev/stdin "$file"
    echo "$file"
}
with_path() { sed "s|/usr/local/bin/sassd|$prefix/bin/sassd|" "$here/$1"; }

put 755 "$prefix/bin/sassd" <"$program"
pages=$(mktemp -d)
trap 'rm -rf "$pages"' EXIT
"$program" man --dir "$pages"
for page in "$pages"/*; do put 644 "$prefix/share/man/man1/${page##*/}" <"$page"; done >/dev/null
echo "${DESTDIR:-}$prefix/share/man/man1/sassd*.1"
with_path 50-sassd.json | put 644 "$sysconfdir/qemu/vhost-user/50-sassd.json"
with_path sassd@.service | put 644 "$prefix/lib/systemd/system/sassd@.service"
