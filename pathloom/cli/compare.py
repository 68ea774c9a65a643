"""`pathloom compare`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pathloom.algorithm import find_lab
from pathloom.cli import common
from pathloom.cli.timed import route_for_option, step_option
from pathloom.cluster import Cluster, cluster_options
from pathloom.errors import PathloomError

if TYPE_CHECKING:
    from pathloom import Demands, Network

_TIMEOUT_S = 60.0
_LIVE_S = 5.0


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
@common.report_option
@click.option("--live", is_flag=True, help="Also measure each on real switches. Needs root.")
@click.option(
    "--duration", type=common.POSITIVE, help="Seconds for each, live (5, or the whole series)."
)
@step_option
@route_for_option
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
    report: Path | None,
    live: bool,
    duration: float | None,
    series_step_s: float | None,
    route_for: str | None,
    ray: str | None,
    workers: int | None,
    as_json: bool,
    series: Sequence[Demands] = (),
) -> None:
    """Put algorithms side by side: MLU, gap, time, stretch and rules.

    An algorithm that fails, takes too long or lacks a package gets a row that says so.
    """
    from pathloom import comparison, files

    if series and not live:
        raise click.UsageError("--step needs --live. Without switches, use `pathloom replay`")
    if route_for and not series:
        raise click.UsageError("--route-for needs --step")
    lab = find_lab("--live") if live else None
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
    if lab and series:
        route_for = route_for or "each"
        note = (
            f"the series has {len(series)} matrices: the figures up to the rules are for their"
            " mean, and the live MLUs are means over the steps"
        )
        options = {**outcome.options, "step_s": series_step_s, "route_for": route_for}
        outcome = replace(outcome, options=options, notes=(*outcome.notes, note))
        outcome = lab.measure(outcome, series_step_s, common.say, series, route_for)
    elif lab:
        outcome = lab.measure(outcome, duration or _LIVE_S, common.say)
    common.say_notes(outcome.notes)
    for row in outcome.rows:
        results = (run.result for run in row.runs if run.result)
        common.say_notes(f"{row.entry.label}: {note}" for r in results for note in r.notes)
    if as_json:
        common.print_json(outcome.to_json())
    else:
        click.echo(common.printable(outcome.headline()) + "\n")
        common.print_table(*outcome.summary())
        if remarks := outcome.overloads() + outcome.errors():
            click.echo(common.printable("\n".join(["", *remarks])))
    if csv_file:
        files.write_csv(csv_file, *outcome.table())
    if not any(row.spread("mlu") for row in outcome.rows):
        raise PathloomError("no algorithm gave a routing")
    if report:
        from pathloom.report import write_comparison

        common.say("wrote " + ", ".join(map(str, write_comparison(outcome, report))))
