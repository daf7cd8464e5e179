"""NMEA 0183: a receiver (RMC, GGA, GST), a compass (HDG, HDT), a rate of turn (ROT) and a speed log (VBW)."""

import time
from functools import reduce
from math import degrees
from operator import xor

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.records import Chunk
from headland_hil.emulators import Emulator
from headland_hil.sensors.sample import Fix, Sample

_KNOTS_PER_MPS = 3600 / 1852
_GEOID_M = 38.0
_QUALITY = {"single": (1, "A"), "differential": (2, "D"), "rtk_fixed": (4, "R"), "rtk_float": (5, "F")}


class Nmea(Emulator):
    rate_hz = 10.0
    jitter_s = 0.002

    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._byte_s = 10 / getattr(sensor.link, "baud", 10_000_000)

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        bodies = _epoch(sample.fix) if sample.fix else []
        if sample.yaw_rad is not None:
            bearing_deg = round(90 - degrees(sample.yaw_rad), 2) % 360
            bodies.append(f"HCHDG,{bearing_deg:.2f},,,," if sample.magnetic else f"GNHDT,{bearing_deg:.2f},T")
        if sample.rates_radps:
            bodies.append(f"TIROT,{-60 * degrees(sample.rates_radps[2]):.1f},A")
        if sample.ground_mps:
            ahead_mps, left_mps = sample.ground_mps
            bodies.append(f"VDVBW,,,V,{ahead_mps * _KNOTS_PER_MPS:.2f},{-left_mps * _KNOTS_PER_MPS:.2f},A")
        chunks = []
        for body in bodies:
            data = body.encode()
            chunks.append(Chunk(time_s, b"$%b*%02X\r\n" % (data, reduce(xor, data))))
            time_s += len(chunks[-1].data) * self._byte_s
        return chunks


def _epoch(fix: Fix) -> list[str]:
    whole_s, hundredths = divmod(round(fix.utc_s * 100), 100)
    utc = time.gmtime(whole_s)
    clock = f"{utc.tm_hour:02}{utc.tm_min:02}{utc.tm_sec:02}.{hundredths:02}"
    date = f"{utc.tm_mday:02}{utc.tm_mon:02}{utc.tm_year % 100:02}"
    place = f"{_angle(fix.lat_deg, 2, 'NS')},{_angle(fix.lon_deg, 3, 'EW')}"
    course = "" if fix.course_deg is None else f"{round(fix.course_deg, 2) % 360:.2f}"
    code, letter = _QUALITY[fix.quality]
    bodies = [
        f"GNRMC,{clock},A,{place},{fix.speed_mps * _KNOTS_PER_MPS:.3f},{course},{date},,,{letter},V",
        f"GNGGA,{clock},{place},{code},12,{fix.hdop:.2f},{fix.height_m - _GEOID_M:.3f},M,{_GEOID_M:.3f},M,,",
    ]
    if fix.sigma_m is not None:
        bodies.append(f"GNGST,{clock},{fix.sigma_m:.3f},,,,{fix.sigma_m:.3f},{fix.sigma_m:.3f},{2 * fix.sigma_m:.3f}")
    return bodies


def _angle(angle_deg: float, digits: int, hemispheres: str) -> str:
    whole_deg, parts = divmod(round(abs(angle_deg) * 60e7), 600_000_000)
    return f"{whole_deg:0{digits}}{parts / 1e7:010.7f},{hemispheres[angle_deg < 0]}"


EMULATOR = Nmea
