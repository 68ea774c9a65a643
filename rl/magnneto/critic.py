"""What only training needs: the central critic, and the actor as PPO sees it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rl.magnneto.config import Architecture
from rl.magnneto.gnn import Actor, LinkGraph, MessagePassing, perceptron
from rl.ppo.policy import Decision, Observation, Policy


class Critic(nn.Module):
    """Values a state from all links at once: from the actor's hidden states, or from its own."""

    def __init__(self, architecture: Architecture, own_passing: bool) -> None:
        super().__init__()
        self.passing = MessagePassing(architecture) if own_passing else None
        self.readout = perceptron(2 * architecture.hidden, architecture.readout_layers, 1)

    def forward(self, inputs: Tensor, actor_state: Tensor, graph: LinkGraph) -> Tensor:
        """One value for each member of the batch."""
        state = actor_state if self.passing is None else self.passing(inputs, graph)
        value: Tensor = self.readout(torch.cat([state.mean(0), state.amax(0)], -1))
        return value[:, 0]


class Draws:
    """`count` independent draws of a link, from logits of shape `(batch, links)`."""

    def __init__(self, logits: Tensor, count: int) -> None:
        self.log_shares = logits.log_softmax(-1)
        self.count = count

    def sample(self) -> Tensor:
        """Links, in shape `(batch, count)`."""
        return torch.multinomial(self.log_shares.exp(), self.count, replacement=True)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-probability of all the draws together."""
        return self.log_shares.gather(1, value).sum(1)

    def entropy(self) -> Tensor:
        """The entropy of one draw."""
        return -(self.log_shares.exp() * self.log_shares).sum(1)


class ActorCritic(Policy):
    """Takes `actions` actions a step. A rollout's context is its `LinkGraph`."""

    def __init__(self, architecture: Architecture, own_critic: bool, actions: int) -> None:
        super().__init__()
        self.actor = Actor(architecture)
        self.critic = Critic(architecture, own_critic)
        self.actions = actions

    def decide(
        self, observation: Observation, memory: Tensor | None, context: LinkGraph
    ) -> Decision:
        """See `Policy.decide`."""
        inputs = observation["observation"].transpose(0, 1)
        state = self.actor.passing(inputs, context)
        draws = Draws(self.actor.logits(state).T, self.actions)
        return Decision(draws, self.critic(inputs, state, context))
