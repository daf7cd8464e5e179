"""A tractor on a circle: wheel speed and a biased gyro on CAN, and an RTK receiver on a serial port.

Its pose is a closed form of CLOCK_MONOTONIC, so the checks know the truth at any estimate's time.
"""

import contextlib
import functools
import itertools
import math
import operator
import os
import socket
import struct
import time
import tty

RADIUS_M = 15.0
SPEED_MPS = 1.0
GYRO_BIAS_RADPS = 0.015
_ORIGIN_DEG = (57.0, 10.0)  # As in robot.toml.
_METRES_PER_DEG = (111_360.0, 60_772.1)  # North and east on WGS-84, at that latitude.
_PERIOD_S = 0.1
_NOON_S = 43_200
_KNOTS_PER_MPS = 3600 / 1852
_WHEEL_SPEED_ID = 0x0CFE48F0
_ANGULAR_RATE_ID = 0x0CF02A80


def pose(time_s: float) -> tuple[float, float, float]:
    """East and north in metres, and yaw."""
    yaw_rad = time_s * SPEED_MPS / RADIUS_M
    return RADIUS_M * math.sin(yaw_rad), RADIUS_M * (1 - math.cos(yaw_rad)), yaw_rad


def _can_frames(time_s: float) -> list[bytes]:
    wheel = struct.pack("<HIBB", round(SPEED_MPS * 1000), round(SPEED_MPS * time_s * 1000), 0xFF, 0b0101_0101)
    clockwise_degps = -math.degrees(SPEED_MPS / RADIUS_M + GYRO_BIAS_RADPS)
    rates = struct.pack("<HHHBB", *(round((degps + 250) * 128) for degps in (0, 0, clockwise_degps)), 0, 0)
    frames = {_WHEEL_SPEED_ID: wheel, _ANGULAR_RATE_ID: rates}
    return [struct.pack("=IB3x8s", can_id | socket.CAN_EFF_FLAG, 8, data) for can_id, data in frames.items()]


def _sentences(time_s: float) -> bytes:
    east_m, north_m, yaw_rad = pose(time_s)
    lat, lon = (
        divmod((origin_deg + offset_m / scale) * 60, 60)
        for origin_deg, offset_m, scale in zip(_ORIGIN_DEG, (north_m, east_m), _METRES_PER_DEG, strict=True)
    )
    place = f"{lat[0]:02.0f}{lat[1]:010.7f},N,{lon[0]:03.0f}{lon[1]:010.7f},E"
    minutes, seconds = divmod(round(_NOON_S + time_s, 2), 60)
    utc = f"{minutes // 60:02.0f}{minutes % 60:02.0f}{seconds:05.2f}"
    course_deg = (90 - math.degrees(yaw_rad)) % 360
    bodies = (
        f"GNRMC,{utc},A,{place},{SPEED_MPS * _KNOTS_PER_MPS:.3f},{course_deg:.2f},010625,,,R",
        f"GNGGA,{utc},{place},4,18,0.7,0.0,M,0.0,M,1.0,0000",
    )
    return "".join(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n" for body in bodies).encode()


def _drive() -> None:
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(80))  # Real sensors do not wait for the processor.
    port = os.open("/dev/ttyS0", os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
    tty.setraw(port)
    bus = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    bus.bind(("can0",))
    for count in itertools.count():
        time_s = (time.monotonic() // _PERIOD_S + 1) * _PERIOD_S
        time.sleep(max(time_s - time.monotonic(), 0))
        with contextlib.suppress(OSError):  # The link is down.
            for frame in _can_frames(time_s):
                bus.send(frame)
        if count % 2:
            with contextlib.suppress(BlockingIOError):  # The adapter is unplugged.
                os.write(port, _sentences(time_s))


if __name__ == "__main__":
    _drive()
