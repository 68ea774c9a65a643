"""A process that does the long computing, so that echo replies and REST never wait for it.

It is a plain child on a socket pair, because `multiprocessing` deadlocks under eventlet, while
waiting on a socket is cooperative there and costs nothing under threads.
"""

from __future__ import annotations

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from controller.refusals import UnavailableError
from pathloom import InputError

T = TypeVar("T")

_STDERR = 2


class _Child:
    """One run of the worker process."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            arguments = [str(theirs.fileno()), str(os.getpid())]
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "controller.optimizer.child", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,
                pass_fds=[theirs.fileno()],
                # Ctrl-C is for the controller, which then stops its worker.
                start_new_session=True,
            )
        self._incoming = self._socket.makefile("rb")

    def exchange(self, job: bytes, timeout_s: float) -> tuple[str, Any]:
        self._socket.settimeout(timeout_s)
        self._socket.sendall(job)
        kind, value = pickle.load(self._incoming)
        return kind, value

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()

    def release(self) -> None:
        self._incoming.close()
        self._socket.close()


class Worker:
    """Runs functions in a child process, one at a time.

    The process starts with the first call. One that has crashed or hung is replaced by the next.
    """

    def __init__(self) -> None:
        self._turn = threading.Lock()  # held for a whole job
        self._life = threading.Lock()  # held only to start or stop the process
        self._child: _Child | None = None
        self._closed = False

    @property
    def pid(self) -> int | None:
        """The id of the process, if it has been started."""
        child = self._child
        return None if child is None else child.process.pid

    def call(self, function: Callable[..., T], *arguments: object, timeout_s: float) -> T:
        """Return `function(*arguments)` as computed by the worker. All of it must pickle.

        An `InputError` comes through as it is. Any other exception, a crash, or no answer
        within `timeout_s` raises `UnavailableError`.
        """
        job = pickle.dumps((function, arguments))
        with self._turn:
            child = self._running_child()
            try:
                kind, value = child.exchange(job, timeout_s)
            except TimeoutError as error:
                self._discard(child)
                message = f"the optimiser gave no answer in {timeout_s:g} s and was stopped"
                raise UnavailableError(message) from error
            except (EOFError, OSError, pickle.UnpicklingError) as error:
                status = self._discard(child)
                message = f"the optimiser's process ended with status {status}"
                raise UnavailableError(message) from error
        if kind == "refused":
            raise InputError(value)
        if kind == "failed":
            raise UnavailableError(f"the optimiser failed with {value}")
        return cast("T", value)

    def close(self) -> None:
        """Stop the process for good, even in the middle of a job."""
        with self._life:
            self._closed = True
            child = self._child
        if child is not None:
            child.kill()
            with self._turn:  # a caller that was waiting for an answer has now given up
                self._discard(child)

    def _running_child(self) -> _Child:
        if self._child is not None and self._child.process.poll() is not None:
            self._discard(self._child)
        with self._life:
            if self._closed:
                raise UnavailableError("the controller is shutting down")
            if self._child is None:
                self._child = _Child()
            return self._child

    def _discard(self, child: _Child) -> int:
        status = child.kill()
        child.release()
        self._child = None
        return status
