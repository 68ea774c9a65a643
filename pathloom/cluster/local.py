"""Workers that are child processes. Run as a module, this is the child."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing import connection

from pathloom.cluster.calls import answer

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_STDERR = 2


@dataclass(frozen=True)
class _Child:
    process: subprocess.Popen[bytes]
    pipe: connection.Connection


class LocalBackend:
    """A `Backend` on this machine."""

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.cores = len(affinity(0)) if affinity else os.cpu_count() or 1

    def start(self) -> _Child:
        ours, theirs = connection.Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", __name__, str(theirs.fileno()), *sys.path],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.PIPE,
                # What a task prints must not land in the middle of a command's JSON.
                stdout=_STDERR,
                env=os.environ | _ONE_THREAD,
                # Ctrl-C is for the parent, which then ends its workers.
                process_group=0,
            )
        return _Child(process, ours)

    def send(self, worker: _Child, call: bytes) -> None:
        with contextlib.suppress(ConnectionError):
            worker.pipe.send_bytes(call)

    def wait(self, workers: Sequence[_Child], timeout_s: float | None) -> list[_Child]:
        readable = connection.wait([worker.pipe for worker in workers], timeout_s)
        return [worker for worker in workers if worker.pipe in readable]

    def receive(self, worker: _Child) -> bytes:
        try:
            return worker.pipe.recv_bytes()
        except (EOFError, OSError):
            code = worker.process.wait()
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise EOFError(cause) from None

    def kill(self, worker: _Child) -> None:
        with worker.process, worker.pipe:
            worker.process.kill()

    def close(self) -> None:
        pass


def _exit_with_parent() -> None:
    # However the parent ends, our standard input closes. A long task would not notice.
    os.read(0, 1)
    os._exit(0)


def _serve(pipe: connection.Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send_bytes(b"")
        while True:
            pipe.send_bytes(answer(pipe.recv_bytes()))


if __name__ == "__main__":
    sys.path[:] = sys.argv[2:]
    os.set_inheritable(int(sys.argv[1]), False)
    _serve(connection.Connection(int(sys.argv[1])))
