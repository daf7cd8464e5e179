"""timer.py ENDPOINT RATE_HZ: publish a constant message of an estimate's size on the daemon's deadlines."""

import sys
from contextlib import suppress
from math import floor
from pathlib import Path
from time import monotonic, sleep

import zmq

if __name__ == "__main__":
    with suppress(OSError):  # As the daemon does.
        Path("/proc/self/timerslack_ns").write_text("1000")
    socket, rate_hz, message = zmq.Context().socket(zmq.PUB), float(sys.argv[2]), bytes(1000)
    socket.bind(sys.argv[1])
    more = int(zmq.SNDMORE)
    print("ready", flush=True)
    while True:
        deadline_s = (floor(monotonic() * rate_hz) + 1) / rate_hz
        sleep(max(deadline_s - monotonic(), 0))
        socket.send(b"estimate", more)
        socket.send(message)
