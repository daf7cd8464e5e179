"""The order of the work: signs and mounting first, since every later fit depends on them."""

from collections.abc import Callable, Iterable
from math import inf

import numpy as np

from headland.calibrate import compass, mounting, receiver, signs, sizes, timing
from headland.calibrate.chords import against_odometry, against_velocity, chords_of
from headland.calibrate.fitting import UNKNOWN, Figure
from headland.calibrate.motion import Motion, Odometry, radar_odometry, wheel_odometry
from headland.calibrate.noise import check_noise
from headland.calibrate.path_fit import PathFit
from headland.calibrate.results import Result
from headland.calibrate.samples import Samples, collect
from headland.calibrate.signals import Array, Signal
from headland.config import Config
from headland.estimators.ukf.settings import UkfSettings
from headland.replay import Tick

_ONE = Figure(1.0, 0.0)
_UNMEASURED_TURN_LAG_S = 0.2
_SCRUB_LAG_S = 0.015  # The wheels' difference leads the turn by about this.
_SHORTEST_M = 10.0


def calibrate(
    read: Callable[[], Iterable[Tick]],
    config: Config,
    reached: Callable[[float], object] = lambda _: None,
    show: Callable[[str], None] = lambda _: None,
) -> Result:
    """`read` is called again for each wrong mounting that is found. `reached` and `show` are told of progress."""
    study = _Study(lambda mounted: collect(read(), mounted, reached), config, show)
    study.check_mounting()
    study.measure()
    return study.result


def _first(signals: dict[str, Signal]) -> Signal | None:
    return next(iter(signals.values()), None)


class _Study:
    def __init__(self, read: Callable[[Config], Samples], config: Config, show: Callable[[str], None]) -> None:
        self._read, self._config, self._show = read, config, show
        self._samples = read(config)
        self.result = Result(duration_s=round(self._samples.last_s - self._samples.first_s, 1))
        self._latencies = timing.Latencies(config, self.result)

    def check_mounting(self) -> None:
        """A turned sensor changes tilt and heading, so the drive is read again and the checks start over."""
        turns = self.result
        for _ in range(4):
            mounting.check_gravity(self._samples, self._config, found := Result())
            if not found.findings:
                self._check_signs(found)
            rotations = [finding for finding in found.findings if finding.key.endswith(".rotation_deg")]
            for finding in rotations:
                turns.change(finding.key, finding.configured, finding.value, finding.words)
            if not rotations:
                break
            self._config = mounting.remounted(self._config, turns)
            self._samples = self._read(self._config)
        turns.findings += [finding for finding in found.findings if finding not in rotations]
        turns.mistakes += found.mistakes
        turns.unrevealed += found.unrevealed

    def _check_signs(self, result: Result) -> None:
        samples, config = self._samples, self._config
        self._show("checking signs")
        self._irons = compass.correct_iron(samples, config, _first(samples.signals("tilt")))
        signs.check_wheels_agree(samples, config, result)
        if reference := self._turn_reference(result):
            for kind, name in mounting.check_turns(samples, config, reference, result):
                samples.flip(kind, name)
            signs.check_wheels_turn(samples, config, reference, result)
        if not result.changes().keys() & {f"sensors.{name}.rotation_deg" for name in samples.sensors("gyro")} and (
            odometry := self._odometry()
        ):
            mounting.check_facing(samples, config, self._motion(odometry), result)

    def _turn_reference(self, result: Result) -> signs.TurnReference | None:
        samples = self._samples
        gyros = samples.signals("gyro")
        for name in samples.sensors("fix"):
            if fixes := samples.fixes(name):
                by_fixes = signs.TurnReference.of_chords(chords_of(fixes))
                odometry = self._odometry()
                rates = [*gyros.values(), *signs.heading_rates(samples).values()]
                rates += [odometry.by_sides_radps, odometry.by_steering_radps] if odometry else []  # type: ignore[list-item]
                for rate in filter(None, rates):  # A sensor that the fixes vouch for is a sharper witness than they.
                    if factor := by_fixes.factor(rate):
                        return signs.TurnReference.of_signal(rate.scaled(1 / factor))
        reference = signs.vote(samples, self._odometry(), result)
        if not reference and not result.mistakes:
            result.lacks("the signs of turning", "turns and straights, seen by fixes or by two other sensors")
        return reference

    def _odometry(self) -> Odometry | None:
        return wheel_odometry(self._samples, self._config) or radar_odometry(self._samples, self._config)

    def _motion(self, odometry: Odometry, gyro_lag_s: float = 0.0) -> Motion:
        gyro = _first(self._samples.signals("gyro"))
        turning = gyro.earlier(gyro_lag_s) if gyro else odometry.by_steering_radps or odometry.by_sides_radps
        return Motion(odometry, turning, _first(self._samples.signals("tilt")))

    def measure(self) -> None:
        samples, config, result = self._samples, self._config, self.result
        odometry = self._odometry()
        motion = self._motion(odometry) if odometry else None
        if motion:
            result.distance_m = round(motion.distance_m, 1)
        if motion and motion.distance_m > _SHORTEST_M:
            yaws = self._measure_with_odometry(motion)
        else:
            yaws = self._measure_without_odometry(motion)
        headings = {
            name: Signal(yaw.times_s, np.unwrap(yaw.values)) for name, yaw in samples.signals("heading").items()
        }
        for name, heading in headings.items():
            lag = timing.heading_lag(heading, self._timed) if self._timed else UNKNOWN
            self._latencies.add(name, lag.widened(self._turn_lag_sigma_s), f"{timing.TURNS}, with a gyro and wheels")
            heading = heading.earlier(lag.value * (lag.sigma < timing.VAGUEST_S))
            compass.check_compass(config.sensors[name], heading, self._irons.get(name), yaws, result)
        check_noise(samples, config, motion, bool(motion or len(yaws)), result)
        self._latencies.settle(odometry.sensor if odometry else next(iter(samples.sensors("gyro")), None))
        for name in config.sensors.keys() - samples.heard():
            if not config.sensors[name].roles <= {"motors", "command", "pose", "row"}:
                result.lacks(f"sensors.{name}", "readings from it, of which the input has too few")

    def _measure_without_odometry(self, motion: Motion | None) -> Array:
        """Also of a robot that hardly moved. Gives rows of time, yaw and its variance."""
        samples, config, result = self._samples, self._config, self.result
        self._timed, self._turn_lag_sigma_s = None, 0.0
        gyro, yaws = _first(samples.signals("gyro")), np.zeros((0, 3))
        needs = "driving" if motion else "a speed from wheels or a radar"
        for name in samples.sensors("fix"):
            fixes, velocity = samples.fixes(name), samples.signals("velocity").get(name)
            lag = fix_lag = UNKNOWN
            if fixes and not motion:
                chords = chords_of(fixes)
                lag = timing.course_lag(velocity, gyro) if velocity and gyro else UNKNOWN
                later = against_velocity(chords, velocity) if velocity else UNKNOWN
                fix_lag = Figure(lag.value + later.value, lag.sigma).widened(later.sigma)
                yaws = chords.yaws(fix_lag.value)
            self._latencies.add(name, fix_lag, f"{timing.STARTS}, with {needs}" if not motion else timing.STARTS)
            if velocity:
                self._latencies.add(name, lag, timing.TURNS, "velocity_latency_s")
            result.lacks(f"sensors.{name}: its noise and its antenna's place", f"{needs}, and turns")
        for name, rate in samples.signals("gyro").items():
            sizes.check_gyro(config.sensors[name], rate, motion, None, result)
        if config.sensors_for("wheels"):
            sizes.check_wheel_size(UNKNOWN, config, result)
        return yaws

    def _measure_with_odometry(self, motion: Motion) -> Array:
        samples, config, result, odometry = self._samples, self._config, self.result, motion.odometry
        self._show("comparing the sensors of motion")
        gyro_name, turn_lag, sides_per_gyro = next(iter(samples.sensors("gyro")), None), UNKNOWN, UNKNOWN
        speed = Signal(motion.times_s, motion.velocity_mps.values.real)
        by_wheels, ones = (
            odometry.by_sides_radps or odometry.by_steering_radps,
            Signal(speed.times_s, 0 * speed.values + 1),
        )
        for name, rate in samples.signals("gyro").items():
            lag, factor = timing.compare(rate, by_wheels, motion, speed, ones) if by_wheels else (UNKNOWN, UNKNOWN)
            if name == gyro_name:
                turn_lag, sides_per_gyro = lag.widened(_SCRUB_LAG_S), factor
            else:
                self._latencies.add(name, lag.widened(_SCRUB_LAG_S), timing.TURNS)
        if turn_lag.sigma > timing.VAGUEST_S:
            turn_lag = Figure(0.0, inf if gyro_name else _SCRUB_LAG_S)
        motion = self._motion(odometry, turn_lag.value)

        fit, factor, yaws = None, UNKNOWN, np.zeros((0, 3))
        for name in samples.sensors("fix"):
            found = self._measure_receiver(name, motion, gyro_name, min(turn_lag.sigma, _UNMEASURED_TURN_LAG_S))
            if found[1].sigma < factor.sigma:
                fit, factor, yaws = found
        if fit and gyro_name and (more := fit.figures["turn_lag_s"]).sigma < _UNMEASURED_TURN_LAG_S / 2:
            turn_lag = Figure(turn_lag.value + more.value, more.sigma)
        if gyro_name:
            self._latencies.add(gyro_name, turn_lag, f"{timing.TURNS}, and left and right wheel speeds or RTK")
        self._timed = self._motion(odometry, turn_lag.value)
        self._turn_lag_sigma_s = min(turn_lag.sigma, _UNMEASURED_TURN_LAG_S)

        walks = [
            sizes.check_gyro(config.sensors[name], rate, motion, fit if name == gyro_name else None, result)
            for name, rate in samples.signals("gyro").items()
        ]
        if fit:
            sizes.check_ground(fit, motion, walks[0] if walks else None, config, result)
        self._measure_sizes(motion, speed, fit, factor, sides_per_gyro)
        return yaws

    def _measure_sizes(
        self, motion: Motion, speed: Signal, fit: PathFit | None, factor: Figure, sides_per_gyro: Figure
    ) -> None:
        samples, config, result, odometry = self._samples, self._config, self.result, motion.odometry
        if config.sensors_for("wheels"):
            sizes.check_wheel_size(factor if samples.sensors("wheel") else UNKNOWN, config, result)
        if odometry.by_sides_radps:
            gyros, track = samples.sensors("gyro"), UNKNOWN
            if gyros:
                unfitted = Figure(1.0, config.sensors[gyros[0]].fusing.gyro_scale_error)
                track = sizes.product(sides_per_gyro, fit.figures["turn_factor"] if fit else unfitted, -1)
            elif fit and motion.turning is odometry.by_sides_radps:
                track = sizes.product(_ONE, fit.figures["turn_factor"], -1)
            size = min(
                factor, Figure(1.0, config.sensors[odometry.sensor].fusing.speed_scale_error), key=lambda f: f.sigma
            )
            sizes.check_track(sizes.product(track, size), config, result)
        for name, radar in samples.signals("radar").items():
            sensor, per_radar = config.sensors[name], _ONE
            ahead = np.cos(np.radians(sensor.fusing.rotation_deg[2]))
            if name != odometry.sensor:
                own = speed.values - (sensor.fusing.position_m[1] - odometry.at_m.imag) * motion.rate_radps.values
                own = np.abs(own * ahead) if name in samples.unsigned else own * ahead
                lag, per_radar = timing.compare(radar, Signal(speed.times_s, own), motion)
                self._latencies.add(name, lag, timing.STARTS)
            reads = sizes.product(_ONE, sizes.product(per_radar, factor), -1)
            sizes.check_scale(sensor, "speed_scale_error", "speed", reads, sizes.STRAIGHTS, result)

    def _measure_receiver(
        self, name: str, motion: Motion, gyro: str | None, turn_lag_sigma_s: float
    ) -> tuple[PathFit | None, Figure, Array]:
        """Also gives the odometry's factor, and the yaws that the fixes show."""
        samples, config, result, sensor = self._samples, self._config, self.result, self._config.sensors[name]
        fixes = samples.fixes(name)
        if not fixes:
            result.lacks(f"sensors.{name}", "fixes that move")
            return None, UNKNOWN, np.zeros((0, 3))
        chords = chords_of(fixes)
        lag, factor = against_odometry(chords, motion)
        starts = {"fix_lag_s": lag.value * (lag.sigma < timing.VAGUEST_S)}
        if factor.sigma < 0.1 * factor.value:
            starts["speed_factor"] = factor.value
        if not gyro and motion.turning and (reads := signs.TurnReference.of_chords(chords).factor(motion.turning)) > 0:
            starts["turn_factor"] = 1 / reads
        starts["scatter"] = max(chords.scatter_m / float(np.median(fixes.sigmas_m)), 0.01)
        ukf = config.estimator if isinstance(config.estimator, UkfSettings) else UkfSettings()
        fit = receiver.follow_path(
            motion,
            fixes,
            sensor,
            config.sensors[gyro] if gyro else None,
            Figure(0.0, turn_lag_sigma_s),
            starts,
            motion.odometry.sensor not in samples.unsigned,
            (ukf.slip_distance_m, ukf.side_slip_distance_m),
            self._show,
        )
        arm_m = complex(*sensor.fusing.position_m[:2])
        if fit:
            lag, factor = fit.figures["fix_lag_s"], fit.figures["speed_factor"]
            x, y = fit.figures["antenna_x_m"], fit.figures["antenna_y_m"]
            arm_m = complex(x.value if x.sigma < 0.5 else arm_m.real, y.value if y.sigma < 0.5 else arm_m.imag)
        self._latencies.add(name, lag, timing.STARTS)
        receiver.check_antenna(fit, sensor, result)
        receiver.check_position_noise(fit, fixes, sensor, result)
        if name in samples.sensors("velocity"):
            rows, arm_m = samples.table("velocity", name), arm_m - motion.odometry.at_m
            velocity_lag, by_velocity = receiver.check_velocity(rows, motion, arm_m, bool(gyro), sensor, result)
            self._latencies.add(name, velocity_lag, timing.STARTS, "velocity_latency_s")
            factor = by_velocity if factor.sigma == inf else factor
        return fit, factor, fit.yaws if fit else chords.yaws(lag.value)
