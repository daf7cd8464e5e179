"""A thread for work that may stall, and of which only the newest matters."""

import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    def __init__(self, name: str, work: Callable[[T], None], finish: Callable[[], None] = lambda: None) -> None:
        self._waiting: queue.SimpleQueue[T | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(work, finish), name=name, daemon=True)
        self._thread.start()

    def offer(self, item: T) -> None:
        """It takes the place of one that is still waiting."""
        if not self._waiting.empty():
            try:  # noqa: SIM105 - this runs in the loop, and suppress() is slower
                self._waiting.get_nowait()
            except queue.Empty:
                pass
        self._waiting.put(item)

    def close(self, wait_s: float) -> bool:
        """Whether the work was finished in that time."""
        self._waiting.put(None)
        self._thread.join(wait_s)
        return not self._thread.is_alive()

    def _run(self, work: Callable[[T], None], finish: Callable[[], None]) -> None:
        while (item := self._waiting.get()) is not None:
            work(item)
        finish()
