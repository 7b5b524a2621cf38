# shellcheck shell=bash
# Sourced by the scripts beside it.

# Where the guests, and the tools that are unpacked and not installed, are kept.
build=$(realpath -m "${SASSD_BUILD:-$(dirname "${BASH_SOURCE[0]}")/build}")
PATH=$PATH:$build/tools/bin:/usr/sbin:/sbin

# Says what a long command is for, and prints a dot every few seconds. Its output shows only if it fails.
# Usage: step WORDS COMMAND...
step() {
    local words=$1 log status ticker start=$SECONDS
    shift
    log=$(mktemp)
    printf '%s ' "$words" >&2
    while sleep 2 2>/dev/null && kill -0 $$ 2>/dev/null; do printf . >&2; done >/dev/null &
    ticker=$!
    # As a condition, the command would go on after a failure of its own.
    set +e
    (set -e; "$@") &>"$log"
    status=$?
    set -e
    kill "$ticker"
    if ((status == 0)); then echo " $((SECONDS - start)) s" >&2; else echo ' failed:' >&2; tail -n 30 "$log" >&2; fi
    rm "$log"
    return "$status"
}

require_apt() {
    command -v apt-get >/dev/null && return
    echo "The guest is built from Debian or Ubuntu packages, which needs apt, and this machine has no apt-get." >&2
    echo "Use a Debian or Ubuntu machine or container, or attach a VM of your own with \`sassd run\`." >&2
    exit 1
}

as_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }

# A source that cannot be reached need not be one that matters.
update_package_lists() { as_root apt-get update || true; }
