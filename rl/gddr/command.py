"""`pathloom train gddr` and `pathloom experiment gddr`."""

from __future__ import annotations

from typing import Any, Literal

import click

from pathloom.algorithm import explain_import
from pathloom.cli import common
from rl.gddr.settings import KIND, TRACE_PRESET, Config
from rl.learning.command import training_command

EXPERIMENT_FORMAT = 1
EXPERIMENTS = ("static", "regular", "cycles", "graphs", "trace")
POLICY_NAMES = ("mlp", "lstm", "gnn", "iterative")

train = training_command(
    KIND,
    Config,
    "rl.gddr.training:GradientTrainer",
    "Train GDDR's graph network on the gradient of MLU.\n\n"
    "The defaults give the shipped model. To fit that to your own traffic, pass --preset trace "
    "with --network and --series.",
    presets={"trace": TRACE_PRESET},
)


@click.command("gddr")
@click.option(
    "--only", type=click.Choice(EXPERIMENTS), multiple=True, help="Just this; repeatable."
)
@click.option("--policy", type=click.Choice(POLICY_NAMES), multiple=True, help="Likewise.")
@click.option(
    "--routings",
    type=click.IntRange(1),
    default=6400,
    show_default=True,
    metavar="N",
    help="Matrices that each policy routes in training. The iterative one gets an eighth.",
)
@click.option(
    "--reward",
    type=click.Choice(["exponential", "ratio"]),
    default="exponential",
    show_default=True,
    help="exp(optimum / MLU), or minus MLU / optimum.",
)
@click.option("--trace", nargs=2, metavar="NETWORK SERIES", help="Data for the fifth experiment.")
@common.seed_option
@common.reading_options
@common.json_option
def experiment(
    only: tuple[str, ...],
    policy: tuple[str, ...],
    routings: int,
    reward: Literal["exponential", "ratio"],
    trace: tuple[str, str] | None,
    seed: int,
    reading: dict[str, Any],
    as_json: bool,
) -> None:
    """Rerun the five experiments of the GDDR thesis, at a small budget.

    They are: one given matrix, regular series, mixed cycle lengths, changed and unseen graphs, and
    a real trace. Each policy is trained once. The shipped `gddr` model is shown beside them.
    """
    if "trace" in only and not trace:
        raise click.UsageError("the trace experiment needs --trace NETWORK SERIES")
    try:
        from rl.gddr.thesis.cases import Cases
        from rl.gddr.thesis.experiments import run_case
    except ImportError as error:
        raise explain_import(KIND, error) from error
    from pathloom.formats import read_network, read_series

    # Each experiment has a generator of its own, so that --only does not change its figures.
    cases = {name: getattr(Cases(seed), name)() for name in EXPERIMENTS[:-1]}
    if trace:
        network = read_network(trace[0], **reading)
        cases["trace"] = list(Cases(seed).trace(network, read_series(trace[1], network, **reading)))
    elif not only:
        common.say_notes(["the trace experiment is left out: give --trace NETWORK SERIES"])
    policies = [name for name in POLICY_NAMES if name in policy or not policy]
    rows = [
        {"experiment": name, **run_case(case, policies, routings, reward, seed, common.say)}
        for name, each in cases.items()
        if name in only or not only
        for case in each
    ]
    if as_json:
        budget = {"routings": routings, "reward": reward, "seed": seed}
        common.print_json({"format": EXPERIMENT_FORMAT, **budget, "cases": rows})
        return
    click.echo(f"Mean MLU over the optimum, after training on {routings} routings.")
    click.echo("In brackets: the same when shown the history of another sequence.\n")
    columns = ["shortest", "untrained", *policies, "gddr"]
    common.print_table(
        ["case", *columns], ([row["case"], *(_cell(row, name) for name in columns)] for row in rows)
    )


def _cell(row: dict[str, Any], name: str) -> str:
    ratio = f"{row['ratio'][name]:.3f}" if name in row["ratio"] else ""
    return f"{ratio} ({row['misled'][name]:.3f})" if name in row["misled"] else ratio
