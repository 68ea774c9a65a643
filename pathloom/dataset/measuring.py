"""Send each sample's packets, in the simulator or on real switches."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

from pathloom.algorithm import find_lab
from pathloom.cluster import Cluster
from pathloom.dataset.drawing import Sample, draw
from pathloom.dataset.recipe import Recipe
from pathloom.dataset.tables import Rows, parquet, rows
from pathloom.errors import InputError, PathloomError
from pathloom.simulator import Simulation

# The share of a sample's time that runs before it, unmeasured, for the queues to fill.
_WARM_UP = 0.25
# In the lab, the queues must also lose the last sample's packets.
_LEAST_SETTLE_S = 0.5
_MOST_PACKETS = 1e9

Files = dict[str, bytes]


def measured(
    recipe: Recipe, parts: Sequence[range], cluster: Cluster
) -> Generator[Files, None, None]:
    """The files of each part, in order."""
    if recipe.backend == "lab":
        yield from _in_the_lab(recipe, parts)
        return
    with contextlib.closing(cluster.attempt(partial(_simulated, recipe), parts)) as outcomes:
        for outcome in outcomes:
            yield outcome.unwrap()


def _simulated(recipe: Recipe, numbers: range) -> Files:
    return parquet([_simulate(recipe, _drawn(recipe, number)) for number in numbers])


def _drawn(recipe: Recipe, number: int) -> Sample:
    try:
        return draw(recipe, number)
    except PathloomError as error:
        error.args = (f"sample {number}: {error}",)
        raise


def _simulate(recipe: Recipe, sample: Sample) -> Rows:
    packets = recipe.measured_s * sample.demands.total_bps / recipe.options.packet_bits
    if packets > _MOST_PACKETS:
        raise InputError(
            f"sample {sample.number} has {packets:.2g} packets, which is too many: "
            "lower --duration or --max-rate"
        )
    simulation = Simulation(
        sample.network, sample.demands, sample.routing, recipe.options, seed=sample.seed
    )
    simulation.advance(_WARM_UP * recipe.measured_s)
    return rows(sample, simulation.run(recipe.measured_s))


def _in_the_lab(recipe: Recipe, parts: Sequence[range]) -> Generator[Files, None, None]:
    lab, bench = find_lab(), None
    settle_s = max(_WARM_UP * recipe.measured_s, _LEAST_SETTLE_S)
    with contextlib.ExitStack() as running:
        for part in parts:
            done = []
            for sample in (_drawn(recipe, number) for number in part):
                if bench is None or bench.network != sample.network:
                    running.close()
                    options = {"kind": recipe.options.arrivals, "seed": sample.seed}
                    bench = lab.Bench(sample.network, max_rate_bps=recipe.fastest_bps, **options)
                    running.enter_context(bench)
                report = bench.measure(sample.routing, sample.demands, recipe.measured_s, settle_s)
                done.append(rows(sample, replace(report, notes=(*bench.lab.notes, *report.notes))))
            yield parquet(done)
