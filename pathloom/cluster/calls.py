"""What passes between a pool and its workers, and what a kind of worker must offer."""

from __future__ import annotations

import contextlib
import pickle
import traceback
from collections.abc import Sequence
from typing import Any, Protocol

from pathloom.errors import PathloomError


class Backend(Protocol):
    """Starts workers, and gives each one call at a time."""

    cores: int

    def start(self) -> Any:
        """A new worker, which answers once when it is ready for its first call."""

    def send(self, worker: Any, call: bytes) -> None:
        """Have the worker `answer` the call. That it has died shows only in `receive`."""

    def wait(self, workers: Sequence[Any], timeout_s: float | None) -> list[Any]:
        """The workers that have answered or died, as soon as there is one."""

    def receive(self, worker: Any) -> bytes:
        """The worker's answer. Raises `EOFError`, with the cause, if it died."""

    def kill(self, worker: Any) -> None:
        """End the worker, whatever it is doing."""

    def close(self) -> None:
        """Let go of what the backend itself holds."""


def answer(call: bytes) -> bytes:
    """Turn a pickled `(function, task)` into a pickled `(value, error)`."""
    try:
        function, task = pickle.loads(call)
        return pickle.dumps((function(task), None))
    except (Exception, SystemExit) as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")
        # Many exceptions pickle, and then cannot be rebuilt.
        with contextlib.suppress(Exception):
            if isinstance(error, Exception):
                reply = pickle.dumps((None, error))
                pickle.loads(reply)
                return reply
        return pickle.dumps((None, PathloomError(f"{type(error).__name__}: {error}")))
