"""Workers that are Ray actors. Every machine of the cluster needs Pathloom installed."""

from __future__ import annotations

import logging
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from pathloom.algorithm import explain_import
from pathloom.cluster.calls import answer
from pathloom.errors import InputError, PathloomError

_CONNECT_S = 5.0


class _Answerer:
    def ready(self) -> bytes:
        return b""

    def answer(self, call: bytes) -> bytes:
        return answer(call)


@dataclass(eq=False)
class _Actor:
    handle: Any
    reply: Any


class RayBackend:
    """A `Backend` on the running cluster at `HOST:PORT` or `auto`."""

    def __init__(self, address: str) -> None:
        if address != "auto":
            _require_listening(address)
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        try:
            self._ray = import_module("ray")
        except ImportError as error:
            raise explain_import("--ray", error) from error
        self._ours = not self._ray.is_initialized()
        if self._ours:
            try:
                self._ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
            except (OSError, RuntimeError, ValueError) as error:
                raise PathloomError(f"cannot join Ray at {address}: {error}") from error
        self.cores = int(self._ray.cluster_resources().get("CPU", 0))
        self._actor = self._ray.remote(num_cpus=1)(_Answerer)

    def start(self) -> _Actor:
        handle = self._actor.remote()
        return _Actor(handle, handle.ready.remote())

    def send(self, worker: _Actor, call: bytes) -> None:
        worker.reply = worker.handle.answer.remote(call)

    def wait(self, workers: Sequence[_Actor], timeout_s: float | None) -> list[_Actor]:
        done, _ = self._ray.wait([worker.reply for worker in workers], timeout=timeout_s)
        return [worker for worker in workers if worker.reply in done]

    def receive(self, worker: _Actor) -> bytes:
        try:
            return bytes(self._ray.get(worker.reply))
        except self._ray.exceptions.RayError as error:
            raise EOFError(str(error).strip().rpartition("\n")[2].partition(". ")[0]) from None

    def kill(self, worker: _Actor) -> None:
        self._ray.kill(worker.handle)

    def close(self) -> None:
        if self._ours:
            self._ray.shutdown()


def _require_listening(address: str) -> None:
    """Fail at once where Ray itself would keep trying for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"a Ray address is HOST:PORT or auto, not {address!r}")
    try:
        socket.create_connection((host, port), _CONNECT_S).close()
    except OSError as error:
        raise InputError(f"no Ray cluster answers at {address}: {error}") from None
