"""A plan as FRR commands, in one folder for each step."""

from __future__ import annotations

import os
from pathlib import Path

from numpy.typing import ArrayLike

from pathloom.errors import InputError
from pathloom.export import frr_notes, frr_steps, write_frr
from pathloom.model.network import Network
from pathloom.model.routing import Waypoints
from sr.waypoints.planning import Plan
from sr.waypoints.scenario import Scenario


def require_exportable(
    folder: Path, network: Network, scenario: Scenario, metrics: ArrayLike | None
) -> None:
    """Refuse before the search what no plan could be exported for."""
    _require_empty(folder)
    plain = Waypoints.of(network.weights if metrics is None else metrics)
    steps = range(max(scenario.down, default=0) + 1)
    list(frr_steps(network, [(plain, scenario.down.get(step, ())) for step in steps]))


def export_plan(plan: Plan, folder: str | os.PathLike[str]) -> list[str]:
    """Write the FRR commands of each step of `plan` into `folder`, and return notes for the user.

    The folder must be new or empty. Its folder `step-N` leads into step N from the step before,
    and `step-N/remove` takes away all policies of step N.
    """
    _require_empty(Path(folder))
    network, width = plan.network, len(str(len(plan.steps) - 1))
    steps = list(frr_steps(network, [(step.routing, step.down) for step in plan.steps]))
    general = frr_notes(network, Waypoints.of(network.weights), None, standalone=False)
    notes = [*general]
    for number, (changes, removals) in enumerate(steps):
        write_frr(Path(folder, f"step-{number:0{width}}"), changes, removals)
        own = frr_notes(network, plan.steps[number].routing, None, standalone=False)
        notes += [f"in step {number}, {note}" for note in own if note not in general]
    return notes


def _require_empty(folder: Path) -> None:
    # Each step builds on the one before, so the steps of two plans must never lie together.
    try:
        is_taken = folder.exists() and any(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    if is_taken:
        raise InputError(f"{folder} is not empty: choose a new folder for the plan's commands")
