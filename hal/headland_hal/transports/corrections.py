"""Passes RTCM 3 from a local socket to a receiver whose port we hold."""

import logging
import os
import socket
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from select import POLLIN, POLLOUT, poll
from threading import Event

from headland_hal.endpoints import ipc_path, tcp_address
from headland_hal.errors import LinkError
from headland_hal.transports.base import LONGEST_WAIT_S
from headland_hal.transports.ipc import bind_file

_READ_BYTES = 1024  # Checked in about 0.1 ms, during which the loop cannot run.
_PAUSE_S = 0.02  # After each read, which holds a sender to 50 kB/s.
_RETRY_S = 1.0
_PREAMBLE = 0xD3
_log = logging.getLogger(__name__)


@cache
def _crc_table() -> list[int]:
    table = []
    for byte in range(256):
        crc = byte << 16
        for _ in range(8):
            crc = crc << 1 ^ (0x1864CFB if crc & 0x800000 else 0)
        table.append(crc)
    return table


def _crc24q(data: bytes) -> int:
    crc, table = 0, _crc_table()
    for byte in data:
        crc = (crc << 8 & 0xFFFFFF) ^ table[crc >> 16 ^ byte]
    return crc


def split_frames(data: bytes) -> tuple[bytes, bytes]:
    """The whole, sound frames in `data`, and the start of the next. All else is left out: it could be a command."""
    frames: list[bytes] = []
    start = 0
    while (start := data.find(_PREAMBLE, start)) >= 0:
        header = data[start + 1 : start + 3]
        length = int.from_bytes(header)
        if length > 1023:
            start += 1
        elif len(header) < 2 or len(data) < start + length + 6:
            return b"".join(frames), data[start:]
        elif _crc24q(frame := data[start : start + length + 6]):
            start += 1
        else:
            frames.append(frame)
            start += len(frame)
    return b"".join(frames), b""


class Corrections:
    """Serves one sender at a time, the newest. Its own troubles are logged, and never cost the receiver's fixes."""

    def __init__(self, endpoint: str, device: int) -> None:
        self._endpoint, self._device = endpoint, device
        self._stack = ExitStack()
        self._listener: socket.socket | None = None
        self._sender: socket.socket | None = None
        self._rest = b""
        self._problem = ""

    def forward(self, released: Event) -> None:
        try:
            self._listener = self._listener or self._listen()
            self._serve(self._listener, released)
        except (OSError, LinkError) as error:
            if str(error) != self._problem:
                self._problem = str(error)
                _log.warning("corrections from %s are not passed on: %s", self._endpoint, error)
            released.wait(_RETRY_S)

    def _listen(self) -> socket.socket:
        address = tcp_address(self._endpoint)
        if address:
            listener = socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
            self._stack.enter_context(listener)
        else:
            path = ipc_path(self._endpoint) or ""
            with ExitStack() as stack:
                listener = stack.enter_context(socket.socket(socket.AF_UNIX))
                stack.callback(bind_file(Path(path), lambda: listener.bind(path)))
                listener.listen()
                self._stack = stack.pop_all()
        listener.setblocking(False)
        return listener

    def _serve(self, listener: socket.socket, released: Event) -> None:
        waiting = poll()
        for source in filter(None, (listener, self._sender)):
            waiting.register(source, POLLIN)
        ready = dict(waiting.poll(LONGEST_WAIT_S * 1000))
        if listener.fileno() in ready:
            self._hang_up()
            self._sender = listener.accept()[0]
        elif ready and self._sender:
            try:
                data = self._sender.recv(_READ_BYTES)
            except OSError:
                data = b""
            if not data:
                self._hang_up()
            frames, self._rest = split_frames(self._rest + data)
            self._write(frames, released)
            released.wait(_PAUSE_S)

    def _write(self, data: bytes, released: Event) -> None:
        room = poll()
        room.register(self._device, POLLOUT)
        while data and not released.is_set():
            if room.poll(LONGEST_WAIT_S * 1000):
                data = data[os.write(self._device, data) :]

    def _hang_up(self) -> None:
        if self._sender:
            self._sender.close()
        self._sender, self._rest = None, b""

    def close(self) -> None:
        self._hang_up()
        self._stack.close()
