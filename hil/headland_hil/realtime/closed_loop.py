"""The plant under the controller's commands, so that the loop runs through the daemon as on a real robot."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import msgspec
import zmq

from headland.config import Config
from headland.errors import HeadlandError
from headland_hil.plant.state import State, Twist
from headland_hil.realtime.processes import Child
from headland_hil.realtime.runner import Pilot
from headland_hil.trial import Trial, build_plant

_WATCHDOG_S = 0.5  # The motors stop when commands do.
_STARTING_POLLS, _POLL_MS = 600, 100


def controller_pilot(config: Config, trial: Trial, seed: int, watch: Callable[[State], object]) -> Pilot:
    def start(estimates: str, folder: Path, stack: ExitStack) -> Iterator[State]:
        endpoint = f"ipc://{folder}/commands"
        commands: zmq.Socket[bytes] = stack.enter_context(zmq.Context.instance().socket(zmq.PULL))
        commands.setsockopt(zmq.CONFLATE, 1)
        commands.bind(endpoint)
        arguments = ["-m", f"{__package__}.controller", estimates, endpoint, msgspec.json.encode(trial.route).decode()]
        controller = Child("controller", arguments, folder / "controller.log")
        stack.callback(controller.close)
        for _ in range(_STARTING_POLLS):
            if commands.poll(_POLL_MS):
                return motion(commands, controller)
            controller.check()
        raise HeadlandError("the controller has sent nothing for a minute; is this machine overloaded?")

    def motion(commands: "zmq.Socket[bytes]", controller: Child) -> Iterator[State]:
        plant, twist, commanded_s = build_plant(config, trial, seed), Twist(), 0.0
        while (state := plant.state).time_s <= trial.duration_s:
            watch(state)
            yield state
            if commands.poll(0):
                twist, commanded_s = msgspec.msgpack.decode(commands.recv(), type=Twist), state.time_s
            elif state.time_s - commanded_s > _WATCHDOG_S:
                twist = Twist()
                controller.check()
            plant.step(twist)

    return start
