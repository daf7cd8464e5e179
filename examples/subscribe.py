"""Print the robot's pose for every estimate. Usage: subscribe.py [ENDPOINT]"""

import sys

from headland.client import Client, StaleError

with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
    try:
        for estimate in client:
            if estimate.mode in ("aided", "dead_reckoning"):
                print(
                    f"{estimate.mode} x {estimate.x_m:.3f} y {estimate.y_m:.3f} yaw {estimate.yaw_rad:.3f}", flush=True
                )
            else:
                print(f"{estimate.mode}: stop the machine", flush=True)
    except StaleError as error:
        sys.exit(f"stop the machine: {error}")
