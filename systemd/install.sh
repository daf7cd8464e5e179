#!/usr/bin/env bash
# Install or upgrade the service. Each release is built beside the one in use, so a failure leaves that one running.
set -euo pipefail
umask 022
here=$(dirname "$(readlink -f "$0")")
checkout=$(dirname "$here")
# shellcheck source=systemd/layout.sh
source "$here/layout.sh"

PYTHON=/usr/bin/python3 # The service cannot see one that lives in a home folder.

usage() {
    cat <<'TEXT'
usage: sudo systemd/install.sh [OPTIONS]

Install Headland from this checkout as a systemd service, or upgrade it.
/etc/headland and /var/lib/headland are never overwritten.

  --config FILE   copy FILE to /etc/headland/robot.toml, unless there is one, and start the service
  --user NAME     let this user subscribe and send commands (default: whoever ran sudo)
  --extras LIST   the optional parts to install (default: systemd,gpio,tools)
  --wheels DIR    install from this folder of wheels, with no network and no compiler
TEXT
}

parse_options() {
    given_config='' user=${SUDO_USER:-} extras=systemd,gpio,tools wheels=''
    while (($#)); do
        case $1 in
        -h | --help) usage && exit ;;
        --config | --user | --extras | --wheels) [[ ${2:-} ]] || fail 2 "$1 needs a value; see --help" ;;&
        --config) given_config=$2 ;;
        --user) user=$2 ;;
        --extras) extras=$2 ;;
        --wheels) wheels=$2 ;;
        *) fail 2 "unknown option $1; see --help" ;;
        esac
        shift 2
    done
    [[ -z $given_config || -f $given_config ]] || fail 2 "--config $given_config is not a file; \`headland init\` writes one"
    [[ -z $wheels || -d $wheels ]] || fail 2 "--wheels $wheels is not a folder"
    [[ -z $user ]] || id -- "$user" >/dev/null 2>&1 || fail 2 "--user $user: there is no such user"
    if [[ $given_config && -e $config ]] && ! cmp -s "$given_config" "$config"; then
        fail 2 "$config exists and differs from $given_config; leave out --config to keep it, or move it away first"
    fi
}

build_release() {
    local from
    if [[ $wheels ]]; then
        from=(--no-index --find-links "$wheels" "headland[$extras]")
    else
        "$here/need-packages.sh" gcc libc6-dev libffi-dev libsystemd-dev libzmq3-dev pkg-config python3-dev python3-pip
        # pip builds in place, and would leave files that belong to root in the checkout.
        mkdir "$release/source"
        tar -C "$checkout" --exclude=.git --exclude=.venv --exclude=./build --exclude='*.so' -c . | tar -C "$release/source" -x
        from=(--constraint "$checkout/constraints.txt" "$release/source[$extras]")
    fi
    $PYTHON -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail 1 "this needs Python 3.11 or later, as in Debian 12"
    echo "Installing headland[$extras] and its Python packages into $release"
    $PYTHON -m venv --without-pip "$release"
    $PYTHON -m pip --python "$release/bin/python" install --quiet --disable-pip-version-check \
        --root-user-action=ignore --no-warn-script-location "${from[@]}"
    rm -rf "$release/source"
    cp -r "$here"/{uninstall.sh,layout.sh,examples} "$checkout/docs/service.md" "$release/"
    chmod -R a+rX "$release"
}

place_config() {
    mkdir -p "${config%/*}"
    if [[ $given_config && ! -e $config ]]; then
        install -m 644 "$given_config" "$config"
        placed_config=$config
    fi
    # Checked where the service will read it, since the paths in it are relative to it.
    [[ ! -e $config ]] || "$release/bin/headland" check --config "$config" >/dev/null ||
        fail 2 "the configuration was refused, so nothing was changed. Files that it names belong in ${config%/*}"
}

switch_to_release() {
    install -D -m 644 "$here/headland.sysusers" "$sysusers"
    { cat "$sysusers"; echo "${user:+m $user headland}"; } | systemd-sysusers ${root:+"--root=$root"} -
    install -D -m 644 "$here/headland.service" "$unit"
    sync --file-system "$release" # A robot's power may go at any moment.
    ln -sfn "${release##*/}" "$prefix/next"
    trap - EXIT
    mv -T "$prefix/next" "$prefix/current"
    mkdir -p "${launcher%/*}"
    ln -sfn "$prefix/current/bin/headland" "$launcher"
}

start_service() {
    # An upgrade respects a service that was disabled or stopped on purpose.
    [[ $upgrading ]] || systemctl ${root:+"--root=$root"} --quiet enable headland.service
    systemd_is_running && systemctl daemon-reload
    if [[ ! -e $config ]]; then
        echo "Write $config (\`headland init\` helps), then: sudo systemctl start headland"
    elif ! systemd_is_running; then
        echo "systemd is not running here; the service starts at the next boot."
    else
        local verb=restart
        [[ $upgrading && -z $placed_config ]] && verb=try-restart
        systemctl "$verb" headland.service || fail 1 "installed, but the service did not start; see: journalctl -u headland"
        echo "The service is $(systemctl is-active headland.service). See: headland status"
    fi
}

parse_options "$@"
require_root
mkdir -p "$prefix"
exec 9<"$prefix"
flock --nonblock 9 || fail 1 "another installation is under way; wait for it to end"
upgrading=$(readlink "$prefix/current" || true)
release=$(mktemp -d "$prefix/release-XXXXXX")
placed_config=''
trap 'rm -rf "$release" ${placed_config:+"$placed_config"}' EXIT

build_release
place_config
switch_to_release
start_service
find "$prefix" -maxdepth 1 -name 'release-*' ! -name "${release##*/}" -exec rm -rf {} +
[[ -z $user ]] || echo "$user is in the group headland, and can subscribe from the next login on."
echo "Installed. To remove it: sudo $prefix/current/uninstall.sh"
