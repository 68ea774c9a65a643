"""What stands between REST and the core: the paths, the optimiser and its worker."""

from __future__ import annotations

import logging
import threading

from controller.core import Core
from controller.optimizer.jobs import warm_algorithm, warm_controller
from controller.optimizer.service import Optimizer
from controller.optimizer.worker import Worker
from controller.paths.service import PathService
from controller.refusals import UnavailableError
from pathloom import InputError
from rl.rlsr import ALGORITHM as RLSR

log = logging.getLogger(__name__)

_COMPILE_S = 600.0


class Services:
    """The services of one controller, whose app runs `algorithm`."""

    def __init__(self, core: Core, algorithm: str, worker: Worker) -> None:
        self.core = core
        self.algorithm = algorithm
        # Single paths are learned by RLSR in every app, but the options are the app's own.
        settings = RLSR.configure(core.settings.options if algorithm == "rlsr" else {})
        self.paths = PathService(core, settings)
        self.worker = worker
        self.optimizer = Optimizer(core, worker, algorithm)
        self.warm = threading.Event()
        """Set once compiled code is loaded. Until then requests for routes wait."""
        self._closed = False

    def start(self) -> None:
        """Start the worker, and load compiled code in the background. The core stops it."""
        self.core.on_close(self._close)
        self.core.runtime.spawn(self._warm_up)

    def _close(self) -> None:
        self._closed = True
        self.worker.close()

    def _warm_up(self) -> None:
        try:
            # The worker goes first. If anything has to be compiled it does that, and this
            # process only reads the cache.
            self.worker.call(warm_controller, timeout_s=_COMPILE_S)
            warm_controller()
            self.worker.call(warm_algorithm, self.algorithm, timeout_s=_COMPILE_S)
        except (InputError, UnavailableError) as error:
            if not self._closed:
                log.error("could not load %s ahead of its first use: %s", self.algorithm, error)
        finally:
            self.warm.set()
