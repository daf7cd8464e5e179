"""Where on Earth the bench is. The geodesy is pymap3d's, so that the daemon's own is checked against it."""

from datetime import UTC, datetime
from math import atan2, hypot, radians

import pymap3d
from pygeomag import GeoMag

from headland.config.schema import MapOrigin

START_UTC_S = datetime(2026, 6, 15, 10, tzinfo=UTC).timestamp()
_YEAR = 2026.45
_USUAL_ORIGIN = MapOrigin(57.0147, 9.9864, 60.0)
_LINEAR_WITHIN_M = 30.0  # The error is then under half a millimetre.


class Site:
    """The bench's own map: east and north from the configured origin, or from a field in Denmark."""

    def __init__(self, origin: MapOrigin | None) -> None:
        self.origin = origin or _USUAL_ORIGIN
        field = GeoMag().calculate(self.origin.lat_deg, self.origin.lon_deg, 0.0, _YEAR)
        self.declination_rad = radians(field.d)
        self.field_gauss = (field.y / 1e5, field.x / 1e5, -field.z / 1e5)  # East, north, up.
        self._anchor(0.0, 0.0)

    def to_geodetic(self, x_m: float, y_m: float) -> tuple[float, float]:
        if hypot(x_m - self._x_m, y_m - self._y_m) > _LINEAR_WITHIN_M:
            self._anchor(x_m, y_m)
        east_m, north_m, (a, b, c, d) = x_m - self._x_m, y_m - self._y_m, self._deg_per_m
        return self._lat_deg + a * east_m + b * north_m, _wrap_deg(self._lon_deg + c * east_m + d * north_m)

    def offset_m(self, lat_deg: float, lon_deg: float, x_m: float, y_m: float) -> tuple[float, float]:
        """How far east and north a place on Earth is from a nearby place in the map."""
        there_lat_deg, there_lon_deg = self.to_geodetic(x_m, y_m)
        up_deg, over_deg, (a, b, c, d) = lat_deg - there_lat_deg, _wrap_deg(lon_deg - there_lon_deg), self._deg_per_m
        determinant = a * d - b * c
        return (d * up_deg - b * over_deg) / determinant, (a * over_deg - c * up_deg) / determinant

    def _anchor(self, x_m: float, y_m: float) -> None:
        """pymap3d is too slow for every fix, so it is linearised near the robot."""
        origin = (self.origin.lat_deg, self.origin.lon_deg, self.origin.height_m)
        here, east, north = (
            [float(value) for value in pymap3d.enu2geodetic(x_m + dx_m, y_m + dy_m, 0.0, *origin)]
            for dx_m, dy_m in ((0, 0), (1, 0), (0, 1))
        )
        self._x_m, self._y_m, self._lat_deg, self._lon_deg = x_m, y_m, here[0], here[1]
        lon_by_east, lon_by_north = _wrap_deg(east[1] - here[1]), _wrap_deg(north[1] - here[1])
        self._deg_per_m = (east[0] - here[0], north[0] - here[0], lon_by_east, lon_by_north)
        self.east_rad = atan2(lon_by_north, lon_by_east)  # The direction of true east in the map, near the robot.


def _wrap_deg(lon_deg: float) -> float:
    return lon_deg if abs(lon_deg) <= 180 else (lon_deg + 180) % 360 - 180
