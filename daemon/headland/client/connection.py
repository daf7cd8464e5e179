"""Connecting a socket to the daemon."""

from pathlib import Path

import zmq

from headland.errors import InputError
from headland_hal.endpoints import endpoint_problem, tcp_address
from headland_hal.errors import LinkError
from headland_hal.transports.sockets import read_keys

KeyFile = Path | str | None


def connect(kind: int, endpoint: str, server_key_file: KeyFile, secret_key_file: KeyFile) -> "zmq.Socket[bytes]":
    if problem := endpoint_problem(endpoint):
        raise InputError(f"{endpoint!r} is no endpoint; {problem}")
    if secret_key_file and not server_key_file:
        raise InputError("a secret key is given without the daemon's public key; give that too")
    try:
        server_key = read_keys(Path(server_key_file))[0] if server_key_file else None
        own_keys = read_keys(Path(secret_key_file)) if secret_key_file else None
    except LinkError as error:
        raise InputError(str(error)) from None
    if own_keys and own_keys[1] is None:
        raise InputError(f"{secret_key_file} holds no secret key; give the file that ends in .key_secret")
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    socket.linger = 0
    if address := tcp_address(endpoint):
        host, port = "127.0.0.1" if address[0] in ("*", "0.0.0.0") else address[0], address[1]
        socket.ipv6 = ":" in host
        endpoint = f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
        if server_key:
            socket.curve_serverkey = server_key
            socket.curve_publickey, socket.curve_secretkey = own_keys or zmq.curve_keypair()
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(f"{endpoint!r} is no endpoint: {error.strerror}; check the host's name") from None
    return socket
