"""MA-AC TE: ``ryu-manager controller.maac``, or ``pathloom controller maac``."""

import dataclasses

import flask

from controller.agents import views
from controller.agents.central import Central
from controller.agents.options import read_options
from controller.api import services_of
from controller.app import App
from rl.maac.settings import Settings


class Maac(App):
    """Runs an agent for every switch, which learns from measured delay how to split traffic."""

    algorithm = "maac"
    closed_loop = False

    def routes(self, web: flask.Flask) -> None:
        """Make the agents, and show them under ``/v1/agents``."""
        core = self.core
        self._central = Central(core, read_options(core.settings.options))
        store = services_of(web).store
        if (stored := store.load("maac")) is not None:
            self._central.restore(stored)
        store.keep("maac", self._central.export, every_s=30)
        views.add_routes(web, self._central)
        # The optimiser passes the options on to `solve`, which knows only the learner's.
        known = {item.name for item in dataclasses.fields(Settings)}
        options = {name: value for name, value in core.settings.options.items() if name in known}
        core.settings = core.settings.model_copy(update={"options": options})

    def started(self) -> None:
        """Start the agents' clock."""
        self.core.runtime.spawn(self._central.run)
