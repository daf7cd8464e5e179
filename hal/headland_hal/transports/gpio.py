"""Rising edges on a GPIO line. The kernel stamps and counts them, so they are fetched at leisure, off the loop."""

import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from threading import Event
from time import monotonic

from headland_hal.errors import LinkError
from headland_hal.layouts import GPIO_EVENT
from headland_hal.links import GpioLink
from headland_hal.records import Chunk, Record
from headland_hal.transports.base import Transport, device_error

with suppress(ImportError):
    import gpiod

_PERIOD_S = 0.05
_QUEUED_EVENTS = 1024  # The most that the kernel allows. When it is full, the oldest give way.


class GpioLine(Transport):
    def __init__(self, link: GpioLink) -> None:
        try:
            settings = gpiod.LineSettings(
                direction=gpiod.line.Direction.INPUT,
                edge_detection=gpiod.line.Edge.RISING,
                bias=gpiod.line.Bias[link.bias.upper()],
                debounce_period=timedelta(seconds=link.debounce_s),
                event_clock=gpiod.line.Clock.MONOTONIC,
            )
        except (NameError, AttributeError):
            raise LinkError("gpiod 2 is not installed; install Headland with its extra, headland[gpio]") from None
        try:
            self._request = gpiod.request_lines(link.gpio, {link.line: settings}, "headland", _QUEUED_EVENTS)
        except ValueError:
            raise LinkError(f"{link.gpio} has no line {link.line}; list its lines with gpioinfo") from None
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise LinkError(f"line {link.line} of {link.gpio} is in use; gpioinfo shows by what") from None
            if error.errno in (errno.ENOTTY, errno.EINVAL):
                raise LinkError(f"{link.gpio} gives no edges on line {link.line}; check both with gpioinfo") from None
            raise device_error(link.gpio, error) from None
        os.set_blocking(self._request.fd, False)
        self._lost = f"{link.gpio} was disconnected; check the device"

    def attend(self, released: Event) -> Sequence[Record]:
        if released.wait(_PERIOD_S):
            return ()
        try:  # As bytes: gpiod would make an object of each event, and only the first and the last are needed.
            events = os.read(self._request.fd, _QUEUED_EVENTS * GPIO_EVENT.size)
        except BlockingIOError:
            return (Chunk(monotonic(), b""),)
        except OSError:
            raise LinkError(self._lost) from None
        if not events:
            raise LinkError(self._lost)
        return (Chunk(monotonic(), events[: GPIO_EVENT.size] + events[GPIO_EVENT.size :][-GPIO_EVENT.size :]),)

    def close(self) -> None:
        self._request.release()


open_link = GpioLine
