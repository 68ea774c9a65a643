"""Seeded networks and demands for property tests."""

import numpy as np

from pathloom import Demands, Link, Network


def random_network(seed, nodes=8, extra=6, capacity_spread=10.0, max_weight=3):
    """A random tree plus `extra` cables, some parallel. Each direction has its own weight."""
    rng = np.random.default_rng(seed)
    ends = [(node, int(rng.integers(node))) for node in range(1, nodes)]
    ends += [tuple(rng.choice(nodes, 2, replace=False).tolist()) for _ in range(extra)]
    links = []
    for a, b in ends:
        capacity = 1e6 * capacity_spread ** rng.random()
        delay = float(rng.uniform(1e-3, 1e-2))
        for src, dst in ((a, b), (b, a)):
            links.append(Link(src, dst, capacity, delay, int(rng.integers(1, max_weight + 1))))
    return Network([f"n{node}" for node in range(nodes)], links, f"random-{seed}")


def random_demands(network, seed, density=0.7, mean_bps=1e5):
    rng = np.random.default_rng(seed)
    shape = (len(network.nodes),) * 2
    return Demands(rng.exponential(mean_bps, shape) * (rng.random(shape) < density))
