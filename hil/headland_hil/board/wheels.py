"""Wheels for the guest: Headland and systemd-python cross-compiled, the rest as their authors publish them."""

import shutil
import tempfile
from pathlib import Path

from headland_hil.board.host import PYTHON, run, write

_TRIPLET = "aarch64-linux-gnu"
_PLATFORMS = ("linux_aarch64", "manylinux2014_aarch64", "manylinux_2_28_aarch64", "manylinux_2_34_aarch64")
_NOT_SOURCE = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "*.so", "__pycache__")


def build_wheels(source: Path, root: Path, wheels: Path) -> None:
    """Fill `wheels` with all that `headland[systemd]` needs on the system in `root`."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        built, plain = scratch / "built", scratch / "plain"
        shutil.copytree(source, scratch / "source", ignore=_NOT_SOURCE)  # A build in place would mix architectures.
        run(PYTHON, "-m", "venv", scratch / "venv")
        python = scratch / "venv/bin/python"
        pip = (python, "-m", "pip", "--disable-pip-version-check")
        pins = ("--constraint", source / "constraints.txt")
        run(*pip, "install", *pins, "--upgrade", "setuptools", "cffi", "wheel")

        # pip's cache would keep an arm64 build and hand it to the host later.
        build = ("wheel", *pins, "--no-deps", "--no-cache-dir", "--no-build-isolation", "--use-pep517", "-w", built)
        run(*pip, *build, scratch / "source", "systemd-python", env=_cross_environment(root, scratch))

        only_arm64 = ("--only-binary=:all:", *(f"--platform={platform}" for platform in _PLATFORMS))
        run(*pip, "download", *pins, *only_arm64, "--dest", plain, *built.iterdir())

        wheels.mkdir(parents=True)
        for wheel in plain.iterdir():
            _add_byte_code(python, wheel, scratch / "unpacked" / wheel.name, wheels)


def _cross_environment(root: Path, scratch: Path) -> dict[str, str]:
    version = run(PYTHON, "-c", "import sysconfig; print(sysconfig.get_python_version())").strip()
    compiler = f"{_TRIPLET}-gcc"
    write(scratch / "cross.cfg", "[bdist_wheel]\nplat_name = linux_aarch64\n")
    return {
        "CC": compiler,
        "CFLAGS": f"-O2 -I{root}/usr/include/python{version} -idirafter {root}/usr/include",
        "LDSHARED": f"{compiler} -shared --sysroot={root}",
        "PKG_CONFIG_LIBDIR": f"{root}/usr/lib/{_TRIPLET}/pkgconfig",
        "SETUPTOOLS_EXT_SUFFIX": f".cpython-{version.replace('.', '')}-{_TRIPLET}.so",
        "DIST_EXTRA_CONFIG": str(scratch / "cross.cfg"),
    }


def _add_byte_code(python: Path, wheel: Path, scratch: Path, wheels: Path) -> None:
    """Compile here what pip would take the emulated processor many minutes to compile."""
    run(python, "-m", "wheel", "unpack", "--dest", scratch, wheel)
    (tree,) = scratch.iterdir()
    run(python, "-m", "compileall", "-q", "-x", "/tests/", "--invalidation-mode", "unchecked-hash", tree)
    run(python, "-m", "wheel", "pack", "--dest-dir", wheels, tree)
