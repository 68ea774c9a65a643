"""`pathloom replay`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from pathloom.cli import common


@click.command(cls=common.AlgorithmCommand)
@click.argument("network")
@click.argument("series")
@common.algorithm_option("hedged")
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
@click.option(
    "--seeds", type=click.IntRange(1, 1000), default=1, metavar="N",
    help="Replay the algorithm with N seeds, from --seed on, and give their spread.",
)  # fmt: skip
@common.report_option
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
    seeds: int,
    report: Path | None,
    reading: dict[str, Any],
    as_json: bool,
    per_step: bool,
    settings: dict[str, Any],
) -> None:
    """Route each matrix of a series from earlier ones only.

    SERIES is a .hist or .npy file, or a folder of matrices. Ratios are MLU over the optimum of
    the matrix that had to be carried.
    """
    from pathloom.algorithm import load_algorithm
    from pathloom.comparison import installed_versions
    from pathloom.formats import read_network, read_series
    from pathloom.replay import BASELINES, Replay, replay
    from pathloom.replay.summary import summary
    from pathloom.spread import Spread

    if per_step and not as_json:
        raise click.UsageError("--per-step needs --json")
    if reading["matrix"] is not None:
        raise click.UsageError("--matrix picks one matrix, but a replay takes the whole series")
    graph = read_network(network, **reading)
    matrices = read_series(series, graph, **reading)
    earlier = read_series(train, graph, **reading) if train is not None else []
    notes = [*graph.notes, *(note for d in matrices[:1] + earlier[:1] for note in d.notes)]
    common.say_notes(notes)

    def play(number: int, others: list[str]) -> Replay:
        return replay(
            graph, matrices, algorithm, train=earlier, baselines=others, seconds=seconds,
            seed=number, progress=common.say, **settings,
        )  # fmt: skip

    groups = {"all": list(BASELINES), "none": []}
    outcome = play(seed, groups.get(baselines, [name.strip() for name in baselines.split(",")]))
    runs = {seed: outcome.run} | {n: play(n, []).run for n in range(seed + 1, seed + seeds)}
    common.say_notes(outcome.notes)
    configured = load_algorithm(algorithm).configure(settings)
    options = {"series": series, "train": train, "seeds": list(runs), "seconds": seconds}
    options |= asdict(configured) if configured else {}
    versions = installed_versions([algorithm])
    if as_json:
        spread = {
            name: asdict(found)
            for name in ("ratio_mean", "ratio_p99", "changed_mean")
            if (found := Spread.of(getattr(run, name) for run in runs.values()))
        }
        record = {"spread": spread, "options": options, "versions": versions}
        common.print_json(outcome.to_json(per_step) | record)
    else:
        line = f"{graph.name}: {len(outcome.optimum)} steps; MLU over each matrix's optimum\n"
        click.echo(common.printable(line))
        common.print_table(*summary(outcome, list(runs.values())))
    if report:
        from pathloom.report import write_replay

        sections: dict[str, Any] = {"Settings": options, "Versions": versions}
        files = write_replay(graph, outcome, runs, sections, report, notes)
        common.say("wrote " + ", ".join(map(str, files)))
