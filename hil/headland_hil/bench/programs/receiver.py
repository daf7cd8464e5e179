"""receiver.py libraries|bytes SLCAN_PORT SERIAL_PORT...: only receive, in one thread that sleeps between inputs."""

import os
import sys
from collections.abc import Callable
from functools import partial
from select import select

import can
import serial


def _readers(kind: str, slcan: str, serials: list[str]) -> dict[int, Callable[[], object]]:
    if kind == "bytes":
        descriptors = [os.open(path, os.O_RDONLY | os.O_NOCTTY) for path in (slcan, *serials)]
        return {descriptor: partial(os.read, descriptor, 4096) for descriptor in descriptors}
    bus = can.Bus(slcan, "slcan", ignore_config=True, sleep_after_open=0)
    ports = [serial.Serial(path, timeout=0) for path in serials]
    return {bus.fileno(): partial(bus.recv, 0.01)} | {port.fileno(): partial(port.read, 4096) for port in ports}


if __name__ == "__main__":
    readers = _readers(sys.argv[1], sys.argv[2], sys.argv[3:])
    descriptors = list(readers)
    print("ready", flush=True)
    while True:
        for descriptor in select(descriptors, (), ())[0]:
            readers[descriptor]()
