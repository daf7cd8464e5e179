# shellcheck shell=bash disable=SC2034
# Where an installation lives. Read by install.sh and uninstall.sh. DESTDIR puts it all under a folder, for tests.
root=${DESTDIR:-}
prefix=$root/opt/headland
launcher=$root/usr/local/bin/headland
unit=$root/usr/local/lib/systemd/system/headland.service
sysusers=$root/usr/local/lib/sysusers.d/headland.conf
config=$root/etc/headland/robot.toml
state=$root/var/lib/headland

fail() { # STATUS MESSAGE
    echo "${0##*/}: $2" >&2
    exit "$1"
}

require_root() {
    [[ $root ]] || ((EUID == 0)) || fail 2 "this needs root; run it with sudo"
}

# False in a chroot or a container, where units can be enabled but not started.
systemd_is_running() {
    [[ -d $root/run/systemd/system ]]
}
