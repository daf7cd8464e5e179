"""The C core of the estimator. cext/src/history.h and model.h describe what goes in and comes out."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

from headland_cext._core import ffi, lib

__all__ = ["Core", "CoreError", "ffi", "lib"]

_MOTION_AND_COVARIANCE = 6 + 36
_PER_WHEEL = 3


class CoreError(Exception):
    """The core refused its arguments, or its state is no longer finite."""


def _check(status: int) -> None:
    if status:
        raise CoreError(ffi.string(ffi.cast("hl_status", status)))


class Core:
    """Owns one `hl_history`. It can be pickled, and goes on from the same bits."""

    def __init__(self, setup: Mapping[str, Any], now_s: float, model: int, variances: Sequence[float]) -> None:
        """`setup` has the fields of `hl_setup`."""
        self._allocate()
        self.history.setup = setup
        self._view()
        _check(lib.hl_start(self.history, now_s, model, variances))

    def _allocate(self) -> None:
        self.history = ffi.new("hl_history *")

    def _view(self) -> None:
        output = self.history.output
        self.x, self.variance, self.reports = output.x, output.variance, self.history.report
        self._output = ffi.buffer(ffi.addressof(output))
        self._layout = struct.Struct(f"{_MOTION_AND_COVARIANCE + _PER_WHEEL * self.history.setup.wheel_count}d")

    def tick(self, now_s: float, events: Sequence[float]) -> tuple[float, ...]:
        """Take six numbers for each event. Returns the motion, its covariance, then three numbers for each wheel."""
        if status := lib.hl_tick(self.history, now_s, events, len(events) // 6):
            _check(status)
        return self._layout.unpack_from(self._output)

    def __getstate__(self) -> bytes:
        return bytes(ffi.buffer(self.history))

    def __setstate__(self, state: bytes) -> None:
        if len(state) != ffi.sizeof("hl_history"):
            raise CoreError("the saved core is of another build")
        self._allocate()
        ffi.memmove(self.history, state, len(state))
        _check(lib.hl_verify(self.history))
        self._view()
