"""``pathloom controller``: run an app on os-ken."""

from __future__ import annotations

import click

APPS = {"maac": "controller.maac:Maac", "rlsr": "controller.rlsr:Rlsr"}


@click.command()
@click.argument("app", default="rlsr", metavar="[APP]", type=click.Choice(list(APPS)))
@click.option("--config", metavar="FILE", help="A TOML file of settings.")
@click.option(
    "--network", metavar="NETWORK", help="A file or name that gives names and capacities."
)
@click.option("--listen", metavar="[IP:]PORT", help="Where REST listens.  [127.0.0.1:8080]")
@click.option("--openflow", metavar="[IP:]PORT", help="Where switches connect.  [127.0.0.1:6653]")
@click.option("--probes/--no-probes", default=None, help="Learn from real probe packets.")
@click.option("-v", "--verbose", is_flag=True, help="Log each link and host as it is found.")
def controller(app: str, verbose: bool, **flags: object) -> None:
    """Run the OpenFlow controller until Ctrl-C. APP is rlsr unless given.

    Each option also has a variable, such as PATHLOOM_NETWORK. None is needed to start.
    """
    import logging
    import pkgutil

    from controller.settings import load_settings

    settings = load_settings(flags=flags)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("controller").setLevel(logging.DEBUG if verbose else logging.INFO)

    from controller.framework import run

    run(pkgutil.resolve_name(APPS[app]), settings)
