"""The `pathloom` command. Subcommands join through the entry-point group `pathloom.commands`."""

from __future__ import annotations

import atexit
import gc
from typing import Any

import click

from pathloom import __version__
from pathloom.algorithm import load_plugin, plugins
from pathloom.errors import InputError, PathloomError, suggestion


class PluginGroup(click.Group):
    """A group whose commands are the entry points of a group, imported when asked for."""

    def __init__(self, *args: Any, entry_points: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.entry_points = entry_points

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(plugins(self.entry_points))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        entries = plugins(self.entry_points)
        if cmd_name not in entries:
            ctx.fail(f"no such command {cmd_name!r}{suggestion(cmd_name, entries)}")
        try:
            command: click.Command = load_plugin(entries[cmd_name])
        except PathloomError as error:
            return _unavailable(cmd_name, error)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except PathloomError as error:
            failure = click.ClickException(str(error))
            failure.exit_code = 2 if isinstance(error, InputError) else 1  # type: ignore[misc]
            raise failure from error


def _unavailable(name: str, error: PathloomError) -> click.Command:
    """Stand in for a command that cannot be imported, so that help still lists the others."""

    def refuse() -> None:
        raise error

    lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
    return click.Command(name, lenient, refuse, help=str(error))


@click.group(
    cls=PluginGroup,
    entry_points="pathloom.commands",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="pathloom")
def main() -> None:
    """Compute routings that avoid congestion, and install them in OpenFlow switches."""
    # With numba loaded, the interpreter's last garbage collection takes a tenth of a second.
    atexit.register(gc.freeze)
