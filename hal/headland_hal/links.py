"""Where a sensor is connected. Sensors whose links have the same `key` share one transport."""

from typing import Annotated, ClassVar, Literal

import msgspec

Wire = Literal["stream", "can", "iio", "gpio", "push"]


class Link(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The fields are keys of a sensor's table, and the first of them selects the kind of link."""

    wire: ClassVar[Wire]

    @property
    def key(self) -> str:
        selector = self.__struct_fields__[0]
        return f"{selector}:{getattr(self, selector)}"


class SerialLink(Link, frozen=True):
    wire = "stream"
    port: str
    baud: Annotated[int, msgspec.Meta(ge=300, le=4_000_000)] = 115200


class TcpLink(Link, frozen=True):
    wire = "stream"
    tcp: str  # host:port


class CanLink(Link, frozen=True):
    wire = "can"
    can: str  # python-can's channel: "can0", or the serial port of an slcan adapter.
    can_interface: str = "socketcan"
    bitrate: Annotated[int, msgspec.Meta(ge=10_000, le=1_000_000)] | None = None


class IioLink(Link, frozen=True):
    wire = "iio"
    iio: str  # The device's name or label.


class GpioLink(Link, frozen=True):
    wire = "gpio"
    gpio: str  # The chip, such as "/dev/gpiochip0".
    line: Annotated[int, msgspec.Meta(ge=0)]

    @property
    def key(self) -> str:
        return f"gpio:{self.gpio}:{self.line}"


class PushLink(Link, frozen=True):
    wire = "push"
    listen: str  # The ZeroMQ endpoint that other programs push measurements to.


LINKS: tuple[type[Link], ...] = (SerialLink, TcpLink, CanLink, IioLink, GpioLink, PushLink)
