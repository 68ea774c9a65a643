"""`pathloom compare`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pathloom.cli import common
from pathloom.cluster import Cluster, cluster_options
from pathloom.errors import PathloomError
from pathloom.units import format_time

if TYPE_CHECKING:
    from pathloom import Demands, Network
    from pathloom.comparison import Comparison, Spread

_TIMEOUT_S = 60.0
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "mlu": ("MLU", "{:.4f}".format),
    "gap": ("gap", "{:.2%}".format),
    "seconds": ("time", format_time),
    "stretch": ("stretch", "{:.3f}".format),
    "rules": ("rules", "{:.0f}".format),
}


@click.command()
@common.problem_arguments
@click.option(
    "-a", "--algorithm", "chosen", multiple=True, metavar="NAME[:SETTING=VALUE]",
    help="Repeat it, or list several with commas. By default, all that are installed.",
)  # fmt: skip
@common.seconds_option
@click.option(
    "--seeds", type=click.IntRange(1, 10_000), default=1, metavar="N",
    help="Run each algorithm with N seeds, from --seed on.",
)  # fmt: skip
@click.option(
    "--timeout", type=common.POSITIVE, metavar="SECONDS",
    help=f"Stop a run after this long (default: {_TIMEOUT_S:g} more than --seconds).",
)  # fmt: skip
@click.option(
    "--csv", "csv_file", type=click.Path(dir_okay=False, path_type=Path),
    help="Also write a row for each run to this file.",
)  # fmt: skip
@cluster_options
@common.json_option
def compare(
    network: Network,
    demands: Demands,
    seed: int,
    chosen: tuple[str, ...],
    seconds: float | None,
    seeds: int,
    timeout: float | None,
    csv_file: Path | None,
    ray: str | None,
    workers: int | None,
    as_json: bool,
) -> None:
    """Put algorithms side by side: MLU, gap, time, stretch and rules.

    An algorithm that fails, takes too long or lacks a package gets a row that says so.
    """
    from pathloom import comparison, files

    # Ray and plug-ins print, and standard output is for the result.
    with contextlib.redirect_stdout(sys.stderr), Cluster(ray, workers) as cluster:
        outcome = comparison.compare(
            network,
            demands,
            [text for listed in chosen for text in listed.split(",")],
            seeds=range(seed, seed + seeds),
            seconds=seconds,
            timeout_s=timeout or _TIMEOUT_S + (seconds or 0),
            cluster=cluster,
            progress=common.say,
        )
    common.say_notes(outcome.notes)
    for row in outcome.rows:
        results = (run.result for run in row.runs if run.result)
        common.say_notes(f"{row.entry.label}: {note}" for r in results for note in r.notes)
    if as_json:
        common.print_json(outcome.to_json())
    else:
        _show(outcome)
    if csv_file:
        files.write_csv(csv_file, *outcome.table())
    if not any(row.spread("mlu") for row in outcome.rows):
        raise PathloomError("no algorithm gave a routing")


def _show(outcome: Comparison) -> None:
    network, seeds = outcome.network, len(outcome.options["seeds"])
    line = f"{network.name}: {len(network.nodes)} nodes, {len(network.links)} links"
    if outcome.lower_bound is not None:
        line += f"; no routing has an MLU under {outcome.lower_bound:.4f}"
    if seeds > 1:
        line += f"\nmean ± standard deviation over {seeds} seeds"
    click.echo(common.printable(line) + "\n")
    common.print_table(
        ["algorithm", *(heading for heading, _ in _COLUMNS.values())],
        (
            [
                row.entry.label,
                *(_cell(row.spread(key), show) for key, (_, show) in _COLUMNS.items()),
            ]
            for row in outcome.rows
        ),
    )
    if errors := [f"{row.entry.label}: {row.error}" for row in outcome.rows if row.error]:
        click.echo(common.printable("\n".join(["", *errors])))


def _cell(spread: Spread | None, show: Callable[[float], str]) -> str:
    if spread is None:
        return "-"
    return show(spread.mean) + ("" if spread.std is None else f" ± {show(spread.std)}")
