"""PPO's hyperparameters. A method's training configuration inherits them."""

from __future__ import annotations

from dataclasses import dataclass

from pathloom.algorithm import setting
from rl.learning.config import Checked, require_range


@dataclass(frozen=True)
class PpoSettings(Checked):
    """How rollouts become gradient steps."""

    learning_rate: float = setting(3e-4, "Adam's step size.")
    adam_epsilon: float = setting(1e-5, "Adam's ε.")
    epochs: int = setting(3, "Passes over each iteration's samples.")
    minibatch: int = setting(256, "Samples in one gradient step.")
    discount: float = setting(0.99, "The discount factor γ.")
    gae_lambda: float = setting(0.95, "The λ of generalised advantage estimation.")
    clip: float = setting(0.2, "How far a probability ratio may move from 1 and still count.")
    value_weight: float = setting(0.5, "The weight of the critic's loss.")
    entropy_weight: float = setting(0.0, "The weight of the entropy bonus.")
    max_gradient_norm: float = setting(0.5, "Longer gradients are shortened to this.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, 1, 10**9, "epochs", "minibatch")
        require_range(self, 0, 1, "discount", "gae_lambda")
        require_range(self, 1e-12, 1, "learning_rate", "adam_epsilon", "clip")
        require_range(self, 0, 1e6, "value_weight", "entropy_weight")
        require_range(self, 1e-6, 1e9, "max_gradient_norm")
