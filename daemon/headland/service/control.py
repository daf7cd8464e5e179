"""Answers the control socket."""

from collections.abc import Callable
from contextlib import suppress

import msgspec
import zmq

from headland.errors import InputError
from headland.requests import Command, Reply, Status

_DECODER: msgspec.msgpack.Decoder[Status | Command] = msgspec.msgpack.Decoder(Status | Command)
_LONGEST_ERROR = 300


def answer(socket: "zmq.Socket[bytes]", now_s: float, act: Callable[[Status | Command], Reply]) -> None:
    """Take one request, if one is there. `act` raises InputError to refuse it."""
    try:
        frames = socket.recv_multipart(zmq.DONTWAIT)
    except zmq.Again:  # It lacked the envelope of a request, and ZeroMQ has dropped it.
        return
    try:
        if len(frames) != 1:
            raise InputError(f"the request has {len(frames)} frames; send one")
        request = _DECODER.decode(frames[0])
        if request.not_after_s is not None and not now_s <= request.not_after_s:
            raise InputError("the request came too late; send it again")
        reply = act(request)
    except (InputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
        reply = Reply(ok=False, error=str(error)[:_LONGEST_ERROR])
    with suppress(zmq.Again):
        socket.send(msgspec.msgpack.encode(reply), zmq.DONTWAIT)
