"""A small arm64 Debian, unpacked from the host's own apt sources without running any of it."""

import hashlib
import shutil
from pathlib import Path

from headland_hil.board.host import PYTHON, run, write

_PACKAGES = """
    base-files base-passwd bash busybox-static coreutils dash dbus diffutils findutils grep iproute2 kmod libc-bin
    libnss-systemd libpython3-dev libstdc++6 libsystemd-dev mount procps python3 python3-pip sed systemd systemd-sysv
    udev usr-is-merged util-linux
"""
_BOOT_MODULES = ("virtio_pci", "virtio_blk", "crc32c_generic", "ext4")
_MODULES = ("autofs4", "can-raw", "vcan", "xhci-pci", "ftdi_sio", "cdc_acm", "industrialio")
_INIT = """#!/bin/busybox sh
busybox=/bin/busybox
$busybox mount -t devtmpfs dev /dev
for module in /modules/*; do $busybox insmod $module; done
while [ ! -b /dev/vda ]; do $busybox sleep 0.1; done
$busybox mount -t ext4 /dev/vda /new
exec $busybox switch_root /new /lib/systemd/systemd
"""
# These hooks belong to the host's own lists and cache.
_APT_CONFIG = """#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Architectures;
APT::Architecture "arm64";
APT::Architectures {{ "arm64"; }};
APT::Install-Recommends "false";
APT::Sandbox::User "root";
Acquire::Languages "none";
Acquire::Retries "3";
Debug::NoLocking "true";
Dir::State "{folder}";
Dir::State::status "{folder}/status";
Dir::Cache "{folder}";
Dir::Cache::pkgcache "pkgcache.bin";
"""


class System:
    """The guest's file tree, kernel and initramfs, kept in `folder` from one run to the next."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.root = folder / "root"
        self.kernel = folder / "vmlinuz"
        self.initramfs = folder / "initramfs"
        self._stamp = folder / "recipe.sha256"
        self._recipe = hashlib.sha256(Path(__file__).read_bytes() + run(PYTHON, "-V").encode()).hexdigest()

    def is_built(self) -> bool:
        return self._stamp.is_file() and self._stamp.read_text() == self._recipe

    def build(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        scratch = self._folder / "scratch"
        packages, kernel_package = _download(scratch / "apt")
        for package in packages:
            _unpack(package, self.root)
        _unpack(kernel_package, scratch / "kernel")
        self._install_kernel(scratch / "kernel", scratch / "initramfs")
        self._configure()
        shutil.rmtree(scratch)
        self._stamp.write_text(self._recipe)

    def _install_kernel(self, tree: Path, initramfs: Path) -> None:
        (modules,) = (tree / "lib/modules").iterdir()
        version = modules.name
        shutil.copy(tree / f"boot/vmlinuz-{version}", self.kernel)
        run("depmod", "--basedir", tree, version)

        def with_dependencies(names: tuple[str, ...]) -> list[Path]:
            plan = run("modprobe", "-C", "/dev/null", "-d", tree, "-S", version, "--all", "--show-depends", *names)
            files = (line.removeprefix("insmod ").strip() for line in plan.splitlines() if line.startswith("insmod "))
            return [Path(file) for file in dict.fromkeys(files)]

        for module in (*with_dependencies(_MODULES), *modules.glob("modules.builtin*"), modules / "modules.order"):
            copy = self.root / module.relative_to(tree)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(module, copy)
        run("depmod", "--basedir", self.root, version)

        for name in ("bin", "dev", "modules", "new"):
            (initramfs / name).mkdir(parents=True)
        for place, module in enumerate(with_dependencies(_BOOT_MODULES)):
            shutil.copy(module, initramfs / "modules" / f"{place:02}-{module.name}")
        shutil.copy(self.root / "bin/busybox", initramfs / "bin")
        write(initramfs / "init", _INIT, 0o755)
        run("sh", "-c", 'find . | cpio --create --format=newc --owner=0:0 >"$0"', self.initramfs, cwd=initramfs)

    def _configure(self) -> None:
        """Stand in for the packages' own scripts, which cannot run here."""
        etc = self.root / "etc"
        for name in ("passwd", "group"):
            shutil.copy(self.root / f"usr/share/base-passwd/{name}.master", etc / name)
        write(etc / "nsswitch.conf", "passwd: files systemd\ngroup: files systemd\nhosts: files\n")
        write(etc / "machine-id", "")
        write(etc / "hostname", "board\n")
        for unused in ("doc", "locale", "man", "perl"):
            shutil.rmtree(self.root / "usr/share" / unused, ignore_errors=True)
        # Byte code is portable, and the emulated processor would take minutes over it.
        libraries = (self.root / "usr/lib").glob("python3*")
        run(PYTHON, "-m", "compileall", "-q", "-x", "/tests?/", "-s", self.root, "-p", "/", *libraries)


def _download(folder: Path) -> tuple[list[Path], Path]:
    """Fetch the packages and the kernel with an apt state of their own, so that the host's stays as it is."""
    for name in ("lists/partial", "archives/partial"):
        (folder / name).mkdir(parents=True)
    write(folder / "status", "")
    write(folder / "apt.conf", _APT_CONFIG.format(folder=folder))
    private = ("-c", folder / "apt.conf")
    run("apt-get", *private, "-qq", "update")
    run("apt-get", *private, "-qq", "--download-only", "install", *_PACKAGES.split())
    needs = run("apt-cache", *private, "depends", "linux-image-arm64").split()
    run("apt-get", *private, "-qq", "download", next(w for w in needs[1:] if w.startswith("linux-image-")), cwd=folder)
    return sorted((folder / "archives").glob("*.deb")), next(folder.glob("linux-image-*.deb"))


def _unpack(package: Path, tree: Path) -> None:
    if not tree.exists():
        for name in ("bin", "lib", "sbin"):
            (tree / "usr" / name).mkdir(parents=True)
            (tree / name).symlink_to(f"usr/{name}")
    script = 'dpkg-deb --fsys-tarfile "$0" | tar --extract --keep-directory-symlink --directory "$1"'
    run("bash", "-o", "pipefail", "-c", script, package, tree)
