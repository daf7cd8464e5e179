"""What pyproject.toml cannot say: the packages under several source roots, and the cffi module."""

from setuptools import find_packages, setup

ROOTS = ("hal", "cext", "daemon", "hil")

setup(
    packages=["headland_conf", *(name for root in ROOTS for name in find_packages(root, include=["headland*"]))],
    cffi_modules=["cext/build_core.py:ffi"],
)
