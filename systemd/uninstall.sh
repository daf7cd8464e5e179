#!/usr/bin/env bash
# Stop and remove the service. The configuration, the saved state and the recordings stay.
set -euo pipefail
# shellcheck source=systemd/layout.sh
source "$(dirname "$(readlink -f "$0")")/layout.sh"

case ${1:-} in
'') ;;
-h | --help)
    echo "usage: sudo $0"
    echo "Stop and remove the Headland service. ${config%/*} and $state are kept."
    exit
    ;;
*) fail 2 "unknown option $1; there are none" ;;
esac
require_root

if [[ -e $unit ]]; then
    systemd_is_running && systemctl stop headland.service
    systemctl ${root:+"--root=$root"} --quiet disable headland.service
fi
[[ $(readlink "$launcher") == "$prefix"/* ]] && rm "$launcher"
rm -rf "$unit" "$sysusers" "$prefix"/{current,next,release-*} "$root/run/headland"
[[ -d $prefix ]] && rmdir --ignore-fail-on-non-empty "$prefix"
systemd_is_running && systemctl daemon-reload
echo "Removed. Kept: ${config%/*}, $state, and the user headland, who owns the data."
