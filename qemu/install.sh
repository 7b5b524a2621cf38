#!/usr/bin/env bash
# Installs the sassd program, its manual pages, its vhost-user back-end description and its systemd unit.
# Usage: install.sh PROGRAM PREFIX SYSCONFDIR. For packagers, DESTDIR is prepended to both directories.
set -euo pipefail
here=$(dirname "$0")
program=$1 prefix=$2 sysconfdir=$3
if [[ ! $prefix =~ ^/[[:alnum:]/._+-]*$ ]]; then
    echo "PREFIX must be an absolute path of letters, digits and ._+-, unlike $prefix" >&2
    exit 1
fi

# Installs stdin as a file with the given mode. Uses sudo only if the user cannot write to the directory.
install_stdin() {
    local mode=$1 file=${DESTDIR:-}$2 sudo=()
    mkdir -p "${file%/*}" 2>/dev/null && [[ -w ${file%/*} ]] || sudo=(sudo)
    "${sudo[@]}" install -D -m "$mode" /dev/stdin "$file"
    echo "$file"
}
substitute_prefix() { sed "s|/usr/local/bin/sassd|$prefix/bin/sassd|" "$here/$1"; }

install_stdin 755 "$prefix/bin/sassd" <"$program"
pages=$(mktemp -d)
trap 'rm -rf "$pages"' EXIT
"$program" man --dir "$pages"
for page in "$pages"/*; do install_stdin 644 "$prefix/share/man/man1/${page##*/}" <"$page"; done >/dev/null
echo "${DESTDIR:-}$prefix/share/man/man1/sassd*.1"
substitute_prefix 50-sassd.json | install_stdin 644 "$sysconfdir/qemu/vhost-user/50-sassd.json"
substitute_prefix sassd@.service | install_stdin 644 "$prefix/lib/systemd/system/sassd@.service"
