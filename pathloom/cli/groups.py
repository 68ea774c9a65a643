"""`pathloom train NAME` and `pathloom experiment NAME`, whose subcommands the methods bring."""

from __future__ import annotations

import click

from pathloom.cli import PluginGroup


@click.group(cls=PluginGroup, entry_points="pathloom.trainers")
def train() -> None:
    """Train a learned method's model."""


@click.group(cls=PluginGroup, entry_points="pathloom.experiments")
def experiment() -> None:
    """Rerun the experiments of a method's paper."""
