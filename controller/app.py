"""The base of every Pathloom app. An app names its algorithm, and may add a little of its own."""

from __future__ import annotations

from typing import ClassVar

import flask

from controller.api import create_app
from controller.framework import FrameworkApp


class App(FrameworkApp):
    """Discovery, monitoring, default routes and REST around one `Core`, which is ``self.core``.

    Subclasses set `algorithm`, and may override `routes`, `started` and `tick`.
    """

    algorithm: ClassVar[str] = "ecmp"

    def routes(self, web: flask.Flask) -> None:
        """Add the app's own routes to the REST interface."""

    def wsgi_app(self) -> flask.Flask:
        """Make the REST interface."""
        web = create_app(self.core, self.algorithm)
        self.routes(web)
        return web
