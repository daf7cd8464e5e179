"""The row-following controller, a process of its own that knows nothing but the daemon's estimates.

Arguments: the endpoint of the estimates, that of the robot's commands, and the route as JSON.
"""

import sys

import msgspec
import zmq

from headland.client import Client, StaleError
from headland_hil.plant.route import Follower, Route
from headland_hil.plant.state import Twist

_LONGEST_STEP_S = 0.1
_STEERING_LAG_S = 0.17  # The servos, the tyres and the loop itself.


def follow(estimates: str, commands: str, route: Route) -> None:
    follower, last_s = Follower(route, _STEERING_LAG_S), 0.0
    with Client(estimates) as client, zmq.Context() as context, context.socket(zmq.PUSH) as robot:
        robot.setsockopt(zmq.CONFLATE, 1)
        robot.connect(commands)
        while True:
            robot.send(msgspec.msgpack.encode(Twist()))  # Stand still while there is no current estimate.
            try:
                for estimate in client:
                    x_m, y_m, yaw_rad, twist = estimate.x_m, estimate.y_m, estimate.yaw_rad, Twist()
                    step_s, last_s = min(estimate.time_s - last_s, _LONGEST_STEP_S), estimate.time_s
                    if estimate.mode in ("aided", "dead_reckoning"):
                        assert x_m is not None and y_m is not None and yaw_rad is not None
                        twist = follower.steer(step_s, x_m, y_m, yaw_rad)
                    robot.send(msgspec.msgpack.encode(twist))
            except StaleError:
                continue


if __name__ == "__main__":
    follow(sys.argv[1], sys.argv[2], msgspec.json.decode(sys.argv[3], type=Route))
