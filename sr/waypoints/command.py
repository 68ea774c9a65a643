"""`pathloom plan`."""

from __future__ import annotations

import dataclasses
import json
import os
import time
from pathlib import Path
from typing import Any

import click

from pathloom.cli import common
from pathloom.errors import InputError

_LISTED = 30
_FEW_POLICIES = 10


@click.command()
@click.argument("network")
@click.argument("series")
@click.option(
    "--scenario", "scenario_file", metavar="FILE",
    help="JSON with max_segments, the links that are down, and the budgets of changes.",
)  # fmt: skip
@click.option("--seconds", type=common.POSITIVE, help="Time budget, reading the files included.")
@click.option(
    "--moves", type=click.IntRange(1), metavar="N",
    help="Stop after this many moves. Without --seconds, the default grows with the network.",
)  # fmt: skip
@click.option("--max-segments", type=int, metavar="N", help="In place of the scenario's, or of 4.")
@click.option(
    "--max-policies", type=int, metavar="N", help="Most demands with waypoints at a step."
)
@click.option(
    "--balance-above", type=float, default=0.0, metavar="F",
    help="Leave links under this part of the MLU alone (default 0). More means fewer policies.",
)  # fmt: skip
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path),
    help="Write the plan here: as an answer for the ROADEF challenge's files, else as --json does.",
)  # fmt: skip
@click.option(
    "--export", "folder", type=click.Path(file_okay=False, path_type=Path), metavar="FOLDER",
    help="Write the FRR commands of each step into this new folder.",
)  # fmt: skip
@click.option("--all", "in_full", is_flag=True, help=f"Print over {_LISTED} changes of a step too.")
@common.seed_option
@common.report_option
@common.reading_options
@common.json_option
def plan(
    network: str,
    series: str,
    scenario_file: str | None,
    seconds: float | None,
    max_segments: int | None,
    output: Path | None,
    folder: Path | None,
    in_full: bool,
    report: Path | None,
    reading: dict[str, Any],
    as_json: bool,
    **limits: Any,
) -> None:
    """Plan waypoints for each step of a series, through maintenance.

    SERIES has a matrix for each step. NETWORK and SERIES may be the ROADEF challenge's -net.json
    and -tm.json. Ctrl-C ends the search early, with the best plan so far.
    """
    began = time.perf_counter()
    from pathloom.files import write_atomically
    from pathloom.formats import Reading, read_network, read_series
    from sr.waypoints import export, planning, wording
    from sr.waypoints.challenge import read_challenge
    from sr.waypoints.scenario import Scenario, read_scenario

    if reading["matrix"] is not None:
        raise click.UsageError("--matrix picks one matrix, but a plan takes the whole series")
    _require_free([folder, output, report], [network, series, scenario_file])
    graph = read_network(network, **reading)
    matrices = read_series(series, graph, **reading)
    challenge = read_challenge(network, series, graph, Reading(**reading))
    metrics = challenge.metrics if challenge else None
    scenario = Scenario(notes=["no --scenario given: no link is down, and changes have no limit"])
    if scenario_file is not None:
        link_ids = challenge.link_ids if challenge else None
        scenario = read_scenario(scenario_file, graph, len(matrices), link_ids, reading["encoding"])
    if max_segments is not None:
        scenario = dataclasses.replace(scenario, max_segments=max_segments)
    notes = [note for note in graph.notes if not (metrics and note.startswith("weights were"))]
    notes += [*matrices[0].notes, *scenario.notes]
    common.say_notes(notes)
    if folder:
        export.require_exportable(folder, graph, scenario, metrics)

    planning.warm_plan()
    found = planning.plan(
        graph, matrices, scenario, metrics=metrics, progress=common.say,
        seconds=seconds and max(seconds - (time.perf_counter() - began), seconds / 2),
        listed=(challenge and challenge.pairs) or (), **limits,
    )  # fmt: skip
    common.say_notes(note for note in found.notes if note not in notes)
    is_unlimited = not limits["balance_above"] and limits["max_policies"] is None
    if is_unlimited and max(len(step.routing) for step in found.steps) > _FEW_POLICIES:
        common.say_notes(["for fewer policies, set --balance-above 0.7 or --max-policies"])
    for warning in wording.warnings(found):
        common.say(f"warning: {warning}")
    found = dataclasses.replace(found, notes=tuple(dict.fromkeys([*notes, *found.notes])))
    try:
        if output:
            if challenge and challenge.pairs is not None:
                data, form = challenge.answer([step.routing for step in found.steps]), "answer"
            else:
                data, form = found.to_json(), "plan"
            write_atomically(output, json.dumps(data).encode() + b"\n")
            common.say(f"wrote the {form} to {output}")
    finally:
        if as_json:
            common.print_json(found.to_json())
        else:
            click.echo(common.printable(wording.headline(found)) + "\n")
            common.print_table(*wording.summary(found))
            click.echo(common.printable(wording.procedure(found, None if in_full else _LISTED)))
    if report:
        from sr.waypoints.report import write_plan

        options = {"series": series, "scenario": scenario_file, "seconds": seconds, **limits}
        files = write_plan(found, options | {"max_segments": found.max_segments}, report)
        common.say("wrote " + ", ".join(map(str, files)))
    if folder:
        common.say_notes(export.export_plan(found, folder))
        common.say(f"wrote the commands of each step to {folder}")


def _require_free(outputs: list[Path | None], inputs: list[str | None]) -> None:
    """Refuse before the search what could not be written after it, or would destroy a file."""
    taken = {os.path.realpath(name) for name in inputs if name and os.path.exists(name)}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is already an input or an output: choose another file")
        if any(other.resolve() in path.resolve().parents for other in filter(None, outputs)):
            raise InputError(f"{path} is inside another output: choose another place")
        if not path.absolute().parent.is_dir():
            raise InputError(f"the folder of {path} does not exist")
        taken.add(os.path.realpath(path))
