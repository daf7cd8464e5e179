"""The sd_notify protocol. It is spoken here because libsystemd's call may block, and the extra may be absent."""

import os
import socket
import time
from contextlib import suppress

from headland.files.text import printable

_LONGEST_STATUS = 400
_FEEDS_PER_TIMEOUT = 4


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        timeout_us, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
        watched = timeout_us.isdecimal() and pid == str(os.getpid())
        self._feed_every_s = int(timeout_us) / 1e6 / _FEEDS_PER_TIMEOUT if watched else None
        self._feed_s = 0.0
        self._status = ""
        self._ready = False

    def ticked(self, now_s: float) -> None:
        """An estimate has been published."""
        if not self._ready:
            self._ready = self._send("READY=1")
        if self._feed_every_s and now_s >= self._feed_s and self._send("WATCHDOG=1"):
            self._feed_s = now_s + self._feed_every_s

    def status(self, line: str) -> None:
        if line != self._status and self._send(f"STATUS={printable(line)[:_LONGEST_STATUS]}"):
            self._status = line

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def reloaded(self) -> None:
        self._ready = False  # Said again after the next estimate.

    def close(self) -> None:
        self._send("STOPPING=1")
        self._socket.close()

    def _send(self, message: str) -> bool:
        """False if it must be tried again."""
        if not self._address:
            return True
        with suppress(OSError):
            return bool(self._socket.sendto(message.encode(errors="replace"), self._address))
        return False
