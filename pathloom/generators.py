"""Seeded traffic matrices."""

from __future__ import annotations

import numpy as np

from pathloom.demands import Demands
from pathloom.evaluation import evaluate
from pathloom.network import Network
from pathloom.routing import Weights


def gravity(network: Network, seed: int = 0) -> Demands:
    """Each demand is its source's exponential weight times its destination's.

    The matrix is scaled so that ECMP just fills the busiest link.
    """
    sends, receives = np.random.default_rng(seed).exponential(size=(2, len(network.nodes)))
    return scale_to_ecmp(network, Demands(np.outer(sends, receives)), 1.0)


def scale_to_ecmp(network: Network, demands: Demands, mlu: float) -> Demands:
    """Scale a matrix so that the network's own weights give this MLU. An idle one stays idle."""
    now = evaluate(network, demands, Weights(network.weights)).mlu
    return demands.scaled(mlu / now) if now else demands
