"""The settings of the two learners."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pathloom.algorithm import setting
from pathloom.errors import InputError


@dataclass(frozen=True)
class CriticSettings:
    """Q-routing's settings, all of which MA-AC has too."""

    faithful: bool = setting(False, "The paper's update, with every neighbour allowed.")
    critic_rate: float = setting(0.3, "The critic's learning rate, α.")
    loss_cost_s: float = setting(5.0, "The delay that a lost packet counts as.")
    interval_s: float | None = setting(None, "Time between rounds (default: suits the network).")
    rounds: int = setting(1000, "How many rounds solve learns for.")

    def __post_init__(self) -> None:
        _require_rate("critic_rate", self.critic_rate)
        if not 0 <= self.loss_cost_s < math.inf:
            raise InputError(f"loss_cost_s must be finite and not negative, not {self.loss_cost_s}")
        if self.interval_s is not None and not 1e-4 <= self.interval_s <= 60:
            raise InputError(f"interval_s must be from 0.0001 to 60, not {self.interval_s}")
        if self.rounds < 1:
            raise InputError(f"rounds must be at least 1, not {self.rounds}")


@dataclass(frozen=True)
class Settings(CriticSettings):
    """MA-AC's settings."""

    actor_rate: float = setting(0.012, "The actor's learning rate, β.")
    average_rate: float = setting(0.5, "The newest round's weight in the behaviour policy.")

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_rate("actor_rate", self.actor_rate)
        _require_rate("average_rate", self.average_rate)


def _require_rate(name: str, rate: float) -> None:
    if not 0 < rate <= 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {rate}")
