"""Randomness that depends on a seed alone, so that resumed and distributed runs agree."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import torch


def derive(*keys: int) -> int:
    """A 32-bit seed for one use, such as `derive(seed, iteration, task)`."""
    # The length is a key too, because SeedSequence ignores zeros at the end.
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch and keep it to one thread, since sums depend on their order. Undo both after."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        with one_thread():
            yield
    finally:
        torch.set_rng_state(state)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread, which is also the fastest for tensors as small as these."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
