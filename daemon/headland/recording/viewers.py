"""Schemas for other programs. Every topic is JSON with a JSON Schema: PlotJuggler refuses a file otherwise."""

from math import cos, sin
from typing import Any

from msgspec import inspect

from headland.messages import Estimate, Health
from headland.recording.format import ESTIMATE, FIX, HEALTH, INPUT, POSE

_COVARIANCE_KNOWN = 3
_TYPES = {inspect.FloatType: "number", inspect.IntType: "integer", inspect.BoolType: "boolean"}
_NUMBER, _INTEGER, _STRING = {"type": "number"}, {"type": "integer"}, {"type": "string"}


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties}


def _schema(kind: inspect.Type) -> dict[str, Any]:
    """Foxglove takes neither $ref nor unions, which msgspec.json.schema writes: what may be null has its other type."""
    if isinstance(kind, inspect.UnionType):
        return _schema(next(member for member in kind.types if not isinstance(member, inspect.NoneType)))
    if isinstance(kind, inspect.StructType):
        return _object(**{field.encode_name: _schema(field.type) for field in kind.fields})
    if isinstance(kind, inspect.CollectionType):
        return {"type": "array", "items": _schema(kind.item_type)}
    if isinstance(kind, inspect.DictType):
        return _object()
    return {"type": _TYPES.get(type(kind), "string")}


def schemas() -> dict[str, tuple[str, dict[str, Any]]]:
    """Each topic's schema, with its name."""
    stamp = {"timestamp": _object(sec=_INTEGER, nsec=_INTEGER), "frame_id": _STRING}
    place = dict.fromkeys(("latitude", "longitude", "altitude"), _NUMBER)
    covariance = {"position_covariance": {"type": "array", "items": _NUMBER}, "position_covariance_type": _INTEGER}
    pose = _object(
        position=_object(**dict.fromkeys("xyz", _NUMBER)), orientation=_object(**dict.fromkeys("xyzw", _NUMBER))
    )
    return {
        INPUT: ("headland.Input", _object(time_s=_NUMBER)),
        ESTIMATE: ("headland.Estimate", _schema(inspect.type_info(Estimate))),
        HEALTH: ("headland.Health", _schema(inspect.type_info(Health))),
        FIX: ("foxglove.LocationFix", _object(**stamp, **place, **covariance)),
        POSE: ("foxglove.PoseInFrame", _object(**stamp, pose=pose)),
    }


def views(estimate: Estimate, time_ns: int, height_m: float) -> list[tuple[str, dict[str, Any]]]:
    """The estimate as a map position and as a pose, where it can be trusted."""
    if estimate.mode not in ("aided", "dead_reckoning") or estimate.yaw_rad is None:
        return []
    timestamp = dict(zip(("sec", "nsec"), divmod(time_ns, 10**9), strict=True))
    position = {"x": estimate.x_m, "y": estimate.y_m, "z": 0.0}
    orientation = {"x": 0.0, "y": 0.0, "z": sin(estimate.yaw_rad / 2), "w": cos(estimate.yaw_rad / 2)}
    pose = {"timestamp": timestamp, "frame_id": "map", "pose": {"position": position, "orientation": orientation}}
    if estimate.lat_deg is None:
        return [(POSE, pose)]
    east, cross, north = estimate.covariance[0], estimate.covariance[1], estimate.covariance[7]
    fix = {
        "timestamp": timestamp,
        "frame_id": "base_link",
        "latitude": estimate.lat_deg,
        "longitude": estimate.lon_deg,
        "altitude": height_m,
        "position_covariance": (east, cross, 0.0, cross, north, 0.0, 0.0, 0.0, 0.0),
        "position_covariance_type": _COVARIANCE_KNOWN,
    }
    return [(POSE, pose), (FIX, fix)]
