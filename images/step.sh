# shellcheck shell=bash
# Variables and functions that the other scripts in this directory source.

# The directory for the built guests, and for the tools that are unpacked instead of installed.
build=$(realpath -m "${SASSD_BUILD:-$(dirname "${BASH_SOURCE[0]}")/build}")
PATH=$PATH:$build/tools/bin:/usr/sbin:/sbin

# Runs a slow command. Prints the description, then a dot every two seconds, and the output only if the command fails.
# Usage: step DESCRIPTION COMMAND...
step() {
    local description=$1 log status progress_pid start=$SECONDS
    shift
    log=$(mktemp)
    printf '%s ' "$description" >&2
    while sleep 2 2>/dev/null && kill -0 $$ 2>/dev/null; do printf . >&2; done >/dev/null &
    progress_pid=$!
    # Do not test the subshell with `if` or `||`: bash would then ignore `set -e` inside it.
    set +e
    (set -e; "$@") &>"$log"
    status=$?
    set -e
    kill "$progress_pid"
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

# Ignore errors, because the source that cannot be reached may be one that the guest does not need.
update_package_lists() { as_root apt-get update || true; }
