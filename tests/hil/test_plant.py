"""The plant against the paper's reference values and against closed forms."""

import tomllib
from math import atan, atanh, cos, degrees, hypot, inf, radians, sin, tan
from types import SimpleNamespace

import msgspec
import pytest

from headland.config.vehicle import Vehicle, Wheel
from headland_hil.faults import Obstacle
from headland_hil.plant import robot as robot_module
from headland_hil.plant.body import Plant
from headland_hil.plant.field import SOILS, Field, Patch, Soil
from headland_hil.plant.robot import EXACT, GRAVITY_MPS2, Mismatch, build_robot
from headland_hil.plant.route import Follower, Leg, Route, crop_rows
from headland_hil.plant.state import Twist
from headland_hil.robots import API2
from headland_hil.trial import Trial, build_plant, drive

CASTER = {"caster": Wheel(0.6, 0.0, 0.1, driven=False, caster=True, trail_m=0.05)}
VEHICLES = {
    "api2": msgspec.convert(tomllib.loads(API2.read_text())["vehicle"], Vehicle),
    "caster": Vehicle("differential", 0.33, 0.74, wheels=CASTER),
    "skid_steer": Vehicle("skid_steer", 0.165, 0.555, 0.51),
    "car": Vehicle("car", 0.2, 0.6, 0.9),
    "generic": Vehicle(),
}


def config(name):
    return SimpleNamespace(vehicle=VEHICLES[name], loop=SimpleNamespace(rate_hz=50))


def states(name, *legs, duration_s=10.0, mismatch=EXACT, **more):
    return list(drive(config(name), Trial(duration_s=duration_s, route=Route(legs), mismatch=mismatch, **more)))


@pytest.mark.parametrize(
    ("steering_deg", "expected", "tolerance"),
    [
        ((0, 0, 0, 0), (10.423, 0.001, 0.0, 1.0445, 0.0, 0.0), 0.004),
        ((30, 30, 30, 30), (8.955, 5.201, 0.003, 0.9046, 0.5223, 0.0), 0.004),
        # The reference takes the body's speed for every tyre, and the plant takes each wheel's own.
        ((15, -15, -15, 15), (-1.434, 3.494, 4.054, 0.8522, -0.0530, 0.4051), 0.1),
    ],
)
def test_on_ideal_ground_it_is_the_papers_model(steering_deg, expected, tolerance, monkeypatch):
    monkeypatch.setattr(robot_module, "_WHEEL_INERTIA_SHARE", 1e-6)
    vehicle = VEHICLES["api2"]
    plant = Plant(build_robot(vehicle, EXACT, 0), vehicle, Field(Soil(1e5, 1e4, 0.0)), (0, 0, 0), 0.005)
    plant.velocity = (1.0, 0.0, 0.0)
    for corner, angle_deg in zip(plant.corners, steering_deg, strict=True):
        corner.voltage_v, corner.angle_rad, corner.steering_command_rad = 1.5, radians(angle_deg), radians(angle_deg)
    for _ in range(2000):
        end = plant.step(Twist())
    assert (end.x_m, end.y_m) == pytest.approx(expected[:2], abs=10 * tolerance)
    assert (end.vx_mps, end.vy_mps, end.yaw_rate_radps) == pytest.approx(expected[3:], abs=tolerance)


@pytest.mark.parametrize("step_s", [0.02, 0.1])
@pytest.mark.parametrize("name", VEHICLES)
def test_every_vehicle_holds_its_rows(name, step_s):
    route = crop_rows(length_m=8)
    plant, follower = build_plant(config(name), Trial(duration_s=30, step_s=step_s), 1), Follower(route)
    state, offsets_m = plant.state, []
    while state.time_s < 36:
        state = plant.step(follower.steer(step_s, state.x_m, state.y_m, state.yaw_rad))
        offsets_m.append(abs(follower.offset_m))
    assert max(offsets_m) < (0.25 if name == "skid_steer" else 0.1)  # It turns less than it is told to.
    assert state.y_m == pytest.approx(8.0, abs=0.05)  # The third row.


def test_slip_on_a_slope_follows_from_the_tyre_curve():
    soil, slope_rad = SOILS["soft"], radians(8)
    end = states("api2", Leg(1.0, for_s=20), field=Field("soft", slope_deg=8, uphill_deg=0))[-1]
    needed = (sin(slope_rad) + soil.rolling_resistance) / soil.grip
    assert end.pitch_rad == pytest.approx(-slope_rad, abs=1e-4)
    assert end.z_m == pytest.approx(end.x_m * tan(slope_rad), rel=1e-3)
    assert end.wheels["fl"].rate_radps * 0.23 == pytest.approx(1.0, abs=1e-3)
    assert 1 - end.vx_mps == pytest.approx(atanh(needed) * soil.grip / soil.traction, rel=0.02)


def test_it_crabs_down_a_side_slope_by_load_over_stiffness():
    end = states("api2", Leg(1.0, for_s=20), duration_s=15, field=Field(Soil(grip=100), slope_deg=10))[-1]
    assert degrees(end.roll_rad) == pytest.approx(10, abs=0.05)
    assert atan(-end.vy_mps / end.vx_mps) == pytest.approx(226.5 * GRAVITY_MPS2 * sin(radians(10)) / 4 / 4040, rel=0.3)


def test_parked_on_a_slope_it_does_not_creep():
    run = states("api2", Leg(1.0, for_s=2), field=Field(slope_deg=15))
    assert (run[250].x_m, run[250].y_m, run[250].yaw_rad) == (run[-1].x_m, run[-1].y_m, run[-1].yaw_rad)
    assert hypot(*run[-1].force_mps2) == pytest.approx(GRAVITY_MPS2)


def test_a_larger_tyre_bends_the_path_as_in_conners_example():
    soil = Soil(1e3, 1e3, 0.0, 1e2)
    mismatch = msgspec.structs.replace(EXACT, wheel_scales={"right": 1.01})
    end = states("caster", Leg(0.5, for_s=99, yaw_rate_degps=1.0), mismatch=mismatch, field=Field(soil))[-1]
    assert (end.vx_mps, degrees(end.yaw_rate_radps)) == pytest.approx((0.5025, 1.39), rel=0.005)


@pytest.mark.parametrize("speed_mps", [0.5, -0.5])
def test_a_caster_trails_its_swivel(speed_mps):
    end = states("caster", Leg(speed_mps, for_s=99, yaw_rate_degps=20))[-1]
    caster, turn_radps = end.wheels["caster"], end.yaw_rate_radps
    left_mps = end.vy_mps + 0.6 * turn_radps
    across_mps = left_mps * cos(caster.steering_rad) - end.vx_mps * sin(caster.steering_rad)
    assert across_mps == pytest.approx(0.05 * turn_radps, abs=1e-4)
    assert caster.rate_radps * 0.1 == pytest.approx(hypot(end.vx_mps, left_mps), rel=0.01)


def test_a_skid_steer_turns_less_than_its_wheels_say():
    end = states("skid_steer", Leg(for_s=99, yaw_rate_degps=60))[-1]
    assert 0.4 < end.yaw_rate_radps / radians(60) < 0.8


def test_wheels_spin_against_an_obstacle_and_in_a_patch():
    field = Field(patches=(Patch("slippery", x_m=(6.0, inf)),))
    run = states("api2", Leg(1.0, for_s=99), duration_s=15, field=field, faults=(Obstacle(at_s=3, for_s=2),))
    assert run[240].vx_mps == pytest.approx(0, abs=1e-6)
    assert run[240].wheels["rl"].rate_radps * 0.23 == pytest.approx(1.0, abs=0.05)
    assert run[140].wheels["rl"].slip_ratio < 0.01 < 0.08 < run[-1].wheels["rl"].slip_ratio < 0.1


def test_a_coarse_step_gives_the_motion_of_a_fine_one():
    legs = (Leg(1.0, for_s=4, yaw_rate_degps=20), Leg(-1.0, for_s=4, yaw_rate_degps=-20))
    coarse, fine = (states("api2", *legs, step_s=step_s, mismatch=Mismatch())[-1] for step_s in (0.02, 0.002))
    assert hypot(coarse.x_m - fine.x_m, coarse.y_m - fine.y_m) < 0.01 * fine.distance_m


def test_velocity_and_position_agree_over_rolling_ground():
    run, antenna_m = states("api2", Leg(1.0, turn_deg=400, radius_m=3), field=Field(swell_deg=8)), (0.3, 0.2, 1.0)
    for before, state, after in zip(run[100::25], run[101::25], run[102::25], strict=False):
        moved_mps = [(b - a) / 0.04 for a, b in zip(before.place_of(antenna_m), after.place_of(antenna_m), strict=True)]
        assert state.to_map(*state.velocity_of(antenna_m)) == pytest.approx(moved_mps, abs=0.003)
