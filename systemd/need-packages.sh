#!/usr/bin/env bash
# Install those of the named Debian packages that are missing, and say so first.
set -euo pipefail

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian. Going on as if it had the equivalents of: $*" >&2
    exit 0
fi
missing=()
for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

echo "Installing Debian packages: ${missing[*]}" >&2
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 -o Dpkg::Use-Pty=0)
if ((EUID)); then
    if ! command -v sudo >/dev/null; then
        echo "That needs root, and there is no sudo. As root, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    apt=(sudo "${apt[@]}")
fi
# One dead source should not stop an installation that the others can serve.
"${apt[@]}" update >&2 || echo "apt-get update failed; trying with the lists that there are." >&2
log=$(mktemp)
trap 'rm -f "$log"' EXIT
"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >"$log" 2>&1 || { cat "$log" >&2; exit 1; }
