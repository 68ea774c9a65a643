"""`pathloom replay`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from pathloom.cli import common
from pathloom.units import format_time

if TYPE_CHECKING:
    from pathloom.replay import Replay, Run


@click.command(cls=common.AlgorithmCommand)
@click.argument("network")
@click.argument("series")
@click.option(
    "-a",
    "--algorithm",
    default="hedged",
    show_default=True,
    metavar="NAME",
    help="The algorithm. With --help, also lists its own flags.",
)
@click.option(
    "--train", metavar="SERIES", help="Earlier matrices, for the algorithm to learn from."
)
@click.option(
    "--baselines",
    default="all",
    metavar="NAMES",
    help="all (default), none, or some of own-weights,previous,hedged,static,oracle.",
)
@click.option("--seconds", type=common.POSITIVE, help="Time budget for each decision.")
@common.seed_option
@common.reading_options
@common.json_option
@click.option("--per-step", is_flag=True, help="With --json, add every step's figures.")
def replay(
    network: str,
    series: str,
    algorithm: str,
    train: str | None,
    baselines: str,
    seconds: float | None,
    seed: int,
    reading: dict[str, Any],
    as_json: bool,
    per_step: bool,
    settings: dict[str, Any],
) -> None:
    """Route each matrix of a series from earlier ones only.

    SERIES is a .hist or .npy file, or a folder of matrices. Ratios are MLU over the optimum of
    the matrix that had to be carried.
    """
    from pathloom.formats import read_network, read_series
    from pathloom.replay import BASELINES, replay

    if per_step and not as_json:
        raise click.UsageError("--per-step needs --json")
    if reading["matrix"] is not None:
        raise click.UsageError("--matrix picks one matrix, but a replay takes the whole series")
    graph = read_network(network, **reading)
    matrices = read_series(series, graph, **reading)
    earlier = read_series(train, graph, **reading) if train is not None else []
    common.say_notes(
        [*graph.notes, *(note for d in matrices[:1] + earlier[:1] for note in d.notes)]
    )
    groups = {"all": list(BASELINES), "none": []}
    report = replay(
        graph,
        matrices,
        algorithm,
        train=earlier,
        baselines=groups.get(baselines, [name.strip() for name in baselines.split(",")]),
        seconds=seconds,
        seed=seed,
        progress=common.say,
        **settings,
    )
    common.say_notes(report.notes)
    if as_json:
        common.print_json(report.to_json(per_step))
    else:
        _show(graph.name, report)


def _show(name: str, report: Replay) -> None:
    from pathloom.replay import BASELINES

    def row(label: str, run: Run) -> list[str]:
        ratios = [f"{ratio:.3f}" for ratio in (run.ratio_mean, run.ratio_p99, run.ratio.max())]
        took = float(run.seconds.mean())
        return [label, *ratios, f"{run.changed_mean:.1%}", format_time(took) if took else ""]

    steps = len(report.optimum)
    click.echo(common.printable(f"{name}: {steps} steps; MLU over each matrix's optimum\n"))
    common.print_table(
        ["method", "mean", "99th percentile", "worst", "changes path", "per decision"],
        [
            row(report.run.name, report.run),
            *(row(BASELINES[key], run) for key, run in report.baselines.items()),
        ],
    )
