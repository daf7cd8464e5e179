"""Modes, resets and `odom`, and the commands that move the pose or the map."""

import cmath
from itertools import groupby, pairwise
from math import degrees, remainder, sqrt, tau

import pymap3d
import pytest

from headland.errors import InputError
from headland.messages import Origin

from .rig import DIFFERENTIAL, SITE, Drive, changed, misleading_s, parked, silent, straight

KIT = "gnss wheels gyro"


def modes(ticks):
    return [mode for mode, _ in groupby(tick.estimate.mode for tick in ticks)]


def assert_odom_is_smooth(ticks):
    for a, b in pairwise(tick.estimate for tick in ticks):
        assert abs(complex(b.odom_x_m - a.odom_x_m, b.odom_y_m - a.odom_y_m)) < 0.13
        assert abs(remainder(b.odom_yaw_rad - a.odom_yaw_rad, tau)) < 0.04


def origin_at(east_m, north_m):
    return Origin(*map(float, pymap3d.enu2geodetic(east_m, north_m, 0, *SITE)[:2]), SITE[2])


def earth_error_m(tick):
    east_m, north_m, _ = pymap3d.geodetic2enu(tick.estimate.lat_deg, tick.estimate.lon_deg, SITE[2], *SITE)
    return abs(complex(east_m, north_m) - tick.truth.at_m)


def test_modes_through_an_outage_that_passes_the_error_limit():
    drive = Drive(KIT, spoil={"gnss": silent(15, 45)}, estimator={"error_limit_m": 0.5})
    drive.until(44)
    assert "the limit is 0.5 m" in drive.health().reason
    drive.until(50)
    assert modes(drive.ticks) == ["initialising", "aided", "dead_reckoning", "invalid", "aided"]
    assert max(tick.error_m for tick in drive.ticks if tick.trusted) < 0.5
    assert_odom_is_smooth(drive.ticks)


def test_a_lasting_shift_of_the_fixes_is_one_reset_of_its_size():
    shift_deg = origin_at(0, 5).lat_deg - SITE[0]
    drive = Drive(KIT, spoil={"gnss": changed("lat_deg", lambda lat: lat + shift_deg, 15)})
    assert drive.until(20)[-1].error_m < 0.3
    estimate = drive.until(50)[-1].estimate
    assert (estimate.resets, estimate.mode) == (1, "aided")
    assert (estimate.last_jump.x_m, estimate.last_jump.y_m) == pytest.approx((0, 5), abs=0.7)
    assert_odom_is_smooth(drive.ticks)


@pytest.mark.parametrize("motion", [parked, straight])
def test_set_pose_places_the_reference_point_and_is_counted(motion):
    drive = Drive("wheels gyro", motion, DIFFERENTIAL | {"reference_m": [1.0, 0.5, 0.0]}, yaw_rad=0)
    before = drive.until(8)[-1]
    drive.fusion.set_pose(100, -50, 2.0, 0.1, 0.01)
    after = drive.until(10)[-1]
    expected_m = 100 - 50j + cmath.rect(abs(after.truth.at_m - before.truth.at_m), 2.0)
    estimate = after.estimate
    assert abs(complex(estimate.x_m, estimate.y_m) - expected_m) < 0.1
    assert 0.09 < sqrt(estimate.covariance[0]) < 0.2
    assert estimate.resets == 1
    assert_odom_is_smooth(drive.ticks)


def test_set_pose_before_the_first_step_is_the_start():
    drive = Drive("wheels gyro", yaw_rad=2.0)
    drive.fusion.set_pose(0, 0, 2.0, 0.05, 0.01)
    last = drive.until(15)[-1]
    assert last.error_m < 0.4
    assert last.estimate.resets == 0


@pytest.mark.parametrize("rtk", [True, False])
def test_fixes_overrule_a_wrong_set_pose(rtk):
    drive = Drive(KIT, rtk=rtk)
    drive.until(15)
    drive.fusion.set_pose(100, -50, -2.0, 0.1, 0.01)
    last = drive.until(45)[-1]
    assert last.estimate.mode == "aided"
    assert max(last.sigmas, last.yaw_sigmas) < 4
    assert_odom_is_smooth(drive.ticks)


@pytest.mark.parametrize("rtk", [True, False])
@pytest.mark.parametrize("origins_m", [[(300, -200)], [(40_000, 0)]])
def test_set_origin_leaves_the_robot_where_it_is_on_earth(origins_m, rtk):
    drive = Drive({"gnss": {"latency_s": 0.2}, "wheels": {}, "gyro": {}, "heading": {}}, rtk=rtk)
    before = drive.until(15)[-1]
    for origin_m in origins_m:
        drive.fusion.set_origin(origin_at(*origin_m))
    ticks = drive.until(22)
    assert max(map(earth_error_m, ticks)) < earth_error_m(before) + (0.06 if rtk else 0.7)
    assert modes(ticks) == ["aided"]
    assert ticks[-1].estimate.resets == 1
    assert ticks[-1].estimate.last_jump.x_m == pytest.approx(-origins_m[-1][0], abs=2)
    assert_odom_is_smooth(drive.ticks)


def test_an_origin_out_of_reach_is_refused_and_changes_nothing():
    drive = Drive(KIT + " heading")
    drive.until(3)
    with pytest.raises(InputError, match="nearby"):
        drive.fusion.set_origin(Origin(-30, 100))
    assert drive.until(6)[-1].error_m < 0.1


def test_a_restart_without_fixes_carries_on_from_the_remembered_pose():
    first = Drive("wheels gyro", yaw_rad=0, vehicle=DIFFERENTIAL | {"reference_m": [1.0, 0.5, 0.0]})
    before = first.until(12)[-1].estimate
    second = Drive("wheels gyro", parked, DIFFERENTIAL | {"reference_m": [1.0, 0.5, 0.0]})
    second.fusion.restore(first.fusion.memory())
    after = second.until(1.5)[-1].estimate
    assert (after.x_m, after.y_m) == pytest.approx((before.x_m, before.y_m), abs=0.03)
    assert abs(degrees(after.yaw_rad - before.yaw_rad)) < 0.5
    assert after.covariance[0] > 0.5 * before.covariance[0]


@pytest.mark.parametrize(
    ("sensors", "lost"),
    [
        ("wheels gyro", "wheels"),
        ("radar gyro", "gyro"),
        ("radar heading", "heading"),
        ("gnss gyro", "gnss"),
        ("gnss", "gnss"),
    ],
)
def test_losing_a_sensor_that_it_needs_shows_in_sigma_or_mode(sensors, lost):
    drive = Drive(sensors, yaw_rad=0, spoil={lost: silent(15)})
    assert drive.until(15)[-1].trusted
    drive.until(40)
    assert drive.health().sensors[lost].state == "stale"
    assert misleading_s(drive.ticks) == 0
    assert not drive.ticks[-1].trusted
