"""What the worker process is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pathloom import Demands, Network, Result, solve
from pathloom.algorithm import DEFAULT_ALGORITHM, load_algorithm
from pathloom.solving import warm
from rl.rlsr import warm_up


@dataclass(frozen=True)
class Solve:
    """One matrix for one algorithm."""

    network: Network
    demands: Demands
    algorithm: str
    settings: Mapping[str, Any]
    seconds: float | None
    seed: int

    def __call__(self) -> Result:
        # First, or a setting could pass for one of solve's own keywords.
        load_algorithm(self.algorithm).configure(self.settings)
        return solve(
            self.network,
            self.demands,
            self.algorithm,
            seconds=self.seconds,
            seed=self.seed,
            **self.settings,
        )


def warm_controller() -> None:
    """Compile or load the kernels that run in the controller's own process."""
    warm("ecmp")
    warm_up()


def warm_algorithm(name: str) -> None:
    """Compile or load an algorithm, and the one that proves its lower bound."""
    warm(name)
    warm(DEFAULT_ALGORITHM)
