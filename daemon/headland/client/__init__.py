"""Subscribe to a running Headland. No method that returns an estimate as current returns an old one."""

from headland.client.clients import AsyncClient, Client
from headland.client.motion import extrapolate
from headland.client.subscription import StaleError
from headland.messages import Estimate, Health

__all__ = ["AsyncClient", "Client", "Estimate", "Health", "StaleError", "extrapolate"]
