"""AgileX bases with protocol 2: Scout (skid steer), Hunter (car-like) and Ranger (four-wheel steer)."""

from collections.abc import Sequence
from struct import Struct
from typing import Annotated, Literal

from msgspec import Meta

from headland_hal.devices._can import CanDriver
from headland_hal.devices._channels import Channel, Drive, motion_command
from headland_hal.driver import DriverSettings
from headland_hal.errors import SettingsError
from headland_hal.measurements import CENTER, INNER, LEFT, RIGHT, Measurement, Role
from headland_hal.records import CanFrame

_COMMAND, _SYSTEM, _MOTION, _MOTOR_0, _ANGLES, _SPEEDS, _ODOMETER = 0x111, 0x211, 0x221, 0x250, 0x271, 0x281, 0x311
_PROTOCOL_1 = 0x151
_WORDS, _SIDES = Struct(">hhhh"), Struct(">ii")
_STATES = {0: "", 1: "emergency stop"}
_Route = tuple[Channel | None, ...]  # One for each number in the frame.


class AgilexMotor(Drive, frozen=True):
    number: Annotated[int, Meta(ge=1, le=8)]


class AgilexSettings(DriverSettings, frozen=True):
    model: Literal["scout", "hunter", "ranger"]
    speed_from: Literal["wheels", "body"] | None = None  # By default "body" on a Hunter, and else "wheels".
    wheel_order: tuple[str, str, str, str] = ("fr", "fl", "rl", "rr")  # Of a Ranger's speeds and angles.
    reverse_steering: bool = False
    motors: dict[str, AgilexMotor] = {}  # noqa: RUF012 - by wheel: those whose current is wanted


class Agilex(CanDriver[AgilexSettings, _Route]):
    settings_type = AgilexSettings
    roles = ("wheels", "steering", "motors", "command")

    def __init__(self, settings: AgilexSettings) -> None:
        super().__init__(settings)
        model, order = settings.model, settings.wheel_order
        from_body = settings.speed_from == "body" or (model == "hunter" and not settings.speed_from)
        if from_body and model == "ranger":
            raise SettingsError("speed_from", 'is "body", which no wheel of a Ranger follows; use "wheels"')
        if len(set(order)) < len(order):
            raise SettingsError("wheel_order", "names a wheel twice; give four names")
        steering_scale = -0.001 if settings.reverse_steering else 0.001
        # Fields that a model does not have are sent as zero, so only those that it has are read.
        speed = Channel("speed", CENTER, scale=0.001) if from_body else None
        steering = Channel("steering", INNER, scale=steering_scale) if model == "hunter" else None
        self._routes: dict[int, _Route] = {_MOTION: (speed, None, None, steering)} if speed or steering else {}
        if model == "ranger":
            self._routes[_SPEEDS] = tuple(Channel("speed", wheel, scale=0.001) for wheel in order)
            self._routes[_ANGLES] = tuple(Channel("steering", wheel, scale=steering_scale) for wheel in order)
        elif not from_body:
            sides = (Channel("distance", side, scale=0.001).counting(2**32) for side in (LEFT, RIGHT))
            self._routes[_ODOMETER] = tuple(sides)
        for wheel, motor in settings.motors.items():
            if _MOTOR_0 + motor.number in self._routes:
                raise SettingsError(f"motors.{wheel}.number", f"is {motor.number}, as another's is; give each its own")
            self._routes[_MOTOR_0 + motor.number] = (None, Channel("current", wheel, motor, 0.1), None, None)
        for can_id, route in self._routes.items():
            self.listen(can_id, False, 8, route)
        self.listen(_SYSTEM, False, 8, ())
        if model == "scout":  # The others are commanded by steering angle.
            self.listen(_COMMAND, False, 8, ())

    def default_roles(self) -> tuple[Role, ...]:
        sent = {channel.role for route in self._routes.values() for channel in route if channel}
        return tuple(role for role in self.roles if role in sent)

    def wheels(self) -> tuple[str, ...]:
        names = (channel.wheel for route in self._routes.values() for channel in route if channel)
        return tuple(dict.fromkeys(names))

    def read(self, frame: CanFrame, route: _Route) -> Sequence[Measurement]:
        time_s, data = frame.time_s, frame.data
        if frame.can_id == _SYSTEM:  # Its fault bits differ by model and include mere warnings: the state decides.
            return self.report(time_s, "base", _STATES.get(data[0], f"fault 0x{data[4]:02X}{data[5]:02X}"))
        numbers = (_SIDES if frame.can_id == _ODOMETER else _WORDS).unpack_from(data)
        if frame.can_id == _COMMAND:
            return motion_command(self, time_s, numbers[0] / 1000, numbers[1] / 1000)
        out: list[Measurement] = []
        for channel, number in zip(route, numbers, strict=True):
            if channel:
                out += channel.measure(self, time_s, number)
        return out

    def frame_hints(self, frames: Sequence[CanFrame]) -> list[str]:
        seen = {frame.can_id for frame in frames if not frame.extended}
        if _PROTOCOL_1 in seen:
            return ["the base speaks protocol 1 (frame 0x151); ask AgileX for firmware with protocol 2"]
        if _MOTION not in seen:
            return ["the bus is alive, but no AgileX base is heard (frame 0x221); is this the right bus?"]
        if _ANGLES in seen and self.settings.model != "ranger":
            return ['the base sends a Ranger\'s steering angles; set model = "ranger"']
        cures = {_ODOMETER: 'set speed_from = "body"', _SPEEDS: "check model", _ANGLES: "check model"}
        missing = sorted(self._routes.keys() - seen)
        return [f"the base sends no frame 0x{can_id:X}; {cures.get(can_id, 'check motors')}" for can_id in missing]


DRIVER = Agilex
