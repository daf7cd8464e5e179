"""Absurd but finite input never raises or gives NaN, and afterwards the estimate is right again."""

import pytest
from msgspec.structs import replace

from .rig import CAR, START_S, Drive, is_finite, misleading_s

KIT = "gnss wheels gyro heading radar steering accel tilt"
FIELDS = {
    "gnss": "lat_deg height_m hdop course_deg epoch_s utc_s time_s",
    "wheels": "time_s",
    "gyro": "x_radps time_s",
    "heading": "yaw_rad time_s",
    "radar": "speed_mps",
    "steering": "angle_rad time_s",
    "accel": "x_mps2 z_mps2 time_s",
    "tilt": "roll_rad time_s",
    "velocity": "vx_mps yaw_rate_radps sigma_mps",
    "pose": "x_m yaw_rad time_s",
    "row": "offset_m row_yaw_rad",
}
ABSURD = (1e300, -1e300, 1e12, -1e6)


@pytest.mark.parametrize(("sensor", "field"), [(s, field) for s, fields in FIELDS.items() for field in fields.split()])
def test_absurd_values_pass(sensor, field):
    values = ABSURD + (1e-300,) * ("sigma" in field)

    def absurd(t, measurement):
        index = int((t - 5) / 0.2 + 1e-6)
        return replace(measurement, **{field: values[index]}) if t >= 5 and index < len(values) else measurement

    sensors = KIT if sensor in KIT.split() else f"gnss wheels gyro heading steering {sensor}"
    drive = Drive(sensors, vehicle=CAR, spoil={sensor: absurd})
    last = drive.until(12)[-1]
    assert all(is_finite(tick.estimate) for tick in drive.ticks)
    assert last.estimate.mode == "aided"
    assert last.error_m < 0.1
    assert misleading_s(drive.ticks) < 0.5
    assert {health.state for health in drive.health().sensors.values()} == {"fused"}


def test_duplicates_and_repeated_ticks_do_no_harm():
    drive = Drive("gnss wheels gyro heading")
    for step in range(300):
        readings, now_s = drive.readings(), START_S + step / 20
        drive.fusion.step(now_s, readings * 3)
        estimate = drive.fusion.step(now_s, readings[::-1])
        assert is_finite(estimate)
    assert estimate.mode == "aided"
    assert estimate.resets == 0
    assert abs(complex(estimate.x_m, estimate.y_m) - drive.truth(step / 20).at_m) < 0.08
