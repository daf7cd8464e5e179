"""The policy for ZeroMQ sockets, and the push transport."""

import socket
import stat

import pytest
import zmq
from zmq.auth import create_certificates

from headland_hal.endpoints import is_local
from headland_hal.errors import LinkError
from headland_hal.links import PushLink
from headland_hal.records import Chunk
from headland_hal.transports.sockets import BoundSocket, read_keys


@pytest.fixture
def pusher():
    context, made = zmq.Context(), []

    def connect(endpoint, **options):
        made.append(context.socket(zmq.PUSH))
        for name, value in ({"sndtimeo": 30_000} | options).items():
            setattr(made[-1], name, value)
        made[-1].connect(endpoint)
        return made[-1]

    yield connect
    context.destroy(linger=0)


@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example", "127.0.0.1;0.0.0.0", "0127.0.0.1"]
)
def test_only_loopback_is_local_and_input_from_elsewhere_needs_both_keys(host):
    assert not is_local(f"tcp://{host}:5600")
    for keys in ({}, {"secret_key_file": "robot.key_secret"}, {"client_keys_file": "clients"}):
        with pytest.raises(ValueError, match="listen is"):
            PushLink(f"tcp://{host}:5600", **keys)


@pytest.mark.parametrize(
    ("kind", "keys", "allowed"),
    [
        (zmq.PULL, {"insecure": True}, False),
        (zmq.ROUTER, {"secret_key_file": True}, False),
        (zmq.PULL, {"secret_key_file": True, "client_keys": True}, True),
        (zmq.PUB, {}, False),
        (zmq.PUB, {"insecure": True}, True),
        (zmq.PUB, {"secret_key_file": True}, True),
    ],
)
def test_what_may_face_the_network(folder, monkeypatch, kind, keys, allowed):
    public, secret = create_certificates(folder, "robot")
    files = {"secret_key_file": secret, "client_keys": public, "insecure": True}
    bound = []
    monkeypatch.setattr(BoundSocket, "_bind", lambda *args: bound.append(args))  # A test opens nothing to the network.
    try:
        BoundSocket(kind, "tcp://*:5600", **{key: files[key] for key in keys}).close()
    except LinkError as error:
        assert "headland keygen" in str(error)
    assert bool(bound) == allowed


def test_ipc_is_for_the_group_has_one_owner_and_spares_other_files(folder):
    path = folder / "new/socket"
    with BoundSocket(zmq.PULL, f"ipc://{path}"):
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        with pytest.raises(LinkError, match="running already"):
            BoundSocket(zmq.PULL, f"ipc://{path}")
        assert path.is_socket()
    assert not path.exists()
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(path))
    BoundSocket(zmq.PULL, f"ipc://{path}").close()
    path.write_text("notes")
    with pytest.raises(LinkError, match="is no socket"):
        BoundSocket(zmq.PULL, f"ipc://{path}")
    assert path.read_text() == "notes"


def test_a_tcp_port_has_one_owner(free_port):
    with BoundSocket(zmq.PUB, f"tcp://localhost:{free_port}"), pytest.raises(LinkError, match="running already"):
        BoundSocket(zmq.PUB, f"tcp://127.0.0.1:{free_port}")


def test_oversized_and_multipart_messages_are_refused(listen, pusher, folder):
    heard = listen(PushLink(f"ipc://{folder}/push"))
    heard.up()
    sender = pusher(f"ipc://{folder}/push")
    for frames in ([bytes(5000)], [b"a", b"b"], [b"good"]):
        sender.send_multipart(frames)
    assert [heard.next(Chunk).data for _ in range(3)] == [b"", b"", b"good"]


def test_only_a_listed_client_is_heard(listen, pusher, folder, free_port):
    (folder / "clients").mkdir()
    server_public, server_secret = create_certificates(folder, "robot")
    secrets = {
        b"friend": create_certificates(folder / "clients", "a")[1],
        b"other": create_certificates(folder, "b")[1],
    }
    endpoint = f"tcp://127.0.0.1:{free_port}"
    heard = listen(PushLink(endpoint, server_secret, str(folder / "clients")))
    heard.up()
    senders = {b"plain": pusher(endpoint)}
    for name, path in secrets.items():
        public, secret = read_keys(path)
        senders[name] = pusher(
            endpoint, curve_serverkey=read_keys(server_public)[0], curve_publickey=public, curve_secretkey=secret
        )

    def send():
        for name, sender in senders.items():
            if sender.poll(5, zmq.POLLOUT):
                sender.send(name)

    assert {heard.next(Chunk, send).data for _ in range(20)} == {b"friend"}


def test_bad_keys_are_named(folder):
    public, _ = create_certificates(folder, "robot")
    (folder / "cut").write_text('curve\n    public-key = "abc"\n')
    for path, words in ((public, "no secret key"), (folder / "cut", "holds no key"), (folder / "no", "cannot be read")):
        with pytest.raises(LinkError, match=words):
            BoundSocket(zmq.PULL, f"ipc://{folder}/push", path)
