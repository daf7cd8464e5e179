"""Print the pose ten times a second, extrapolated to that moment. Usage: subscribe_asyncio.py [ENDPOINT]"""

import asyncio
import sys

from headland.client import AsyncClient, StaleError


async def follow(endpoint: str | None) -> None:
    async with AsyncClient(endpoint) as client:
        while True:
            estimate = await client.now()
            if estimate.mode in ("aided", "dead_reckoning"):
                print(
                    f"{estimate.mode} x {estimate.x_m:.3f} y {estimate.y_m:.3f} yaw {estimate.yaw_rad:.3f}", flush=True
                )
            else:
                print(f"{estimate.mode}: stop the machine", flush=True)
            await asyncio.sleep(0.1)


try:
    asyncio.run(follow(sys.argv[1] if len(sys.argv) > 1 else None))
except StaleError as error:
    sys.exit(f"stop the machine: {error}")
