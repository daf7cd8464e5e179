"""subscriber.py ENDPOINT: for each estimate, print when it came, its own time and its mode."""

import sys
from time import monotonic

import msgspec
import zmq

if __name__ == "__main__":
    socket = zmq.Context().socket(zmq.SUB)
    socket.setsockopt(zmq.RECONNECT_IVL, 2)  # Milliseconds; it is there before the publisher.
    socket.subscribe(b"estimate")
    socket.connect(sys.argv[1])
    print("ready", flush=True)
    while True:
        _, message = socket.recv(), socket.recv()
        came_s = monotonic()
        estimate = msgspec.msgpack.decode(message) if message[0] else {"time_s": came_s, "mode": "constant"}
        sys.stdout.write(f"{came_s} {estimate['time_s']} {estimate['mode']}\n")
        sys.stdout.flush()
