"""The routes of requested paths."""

from __future__ import annotations

from flask import Flask

from controller.api.routes import Answer, Reply, route
from controller.paths.request import Match, PathRequest, QosWeights
from controller.paths.service import PathRecord, State
from controller.services import Services


class Probes(Answer):
    """The real packets that were sent to learn a path."""

    sent: int
    lost: int


class Path(Answer):
    """A path, with the request that it answers."""

    id: str | None
    """Null in a dry run."""
    state: State
    """`planned` in a dry run. `down` while a link of it is gone."""
    hops: list[str]
    """The switches, from first to last."""
    segments: list[int]
    """The labels that the first switch pushes, top first."""
    encoding: str
    """`sr-mpls`, or `per-hop` where labels would not fit a link's MTU."""
    episodes: int
    converged: bool
    probes: Probes
    delay_s: float
    """The sum of the links' delays when the path was learned."""
    protected: bool
    notes: list[str]
    """Anything unusual, such as that the learner had to fall back."""
    src: str
    dst: str
    bandwidth_bps: float
    match: Match
    qos: QosWeights
    via: list[str]
    avoid: list[str]
    max_delay_s: float | None


class PathList(Answer):
    """All requested paths, oldest first."""

    paths: list[Path]


def add_routes(app: Flask, services: Services) -> None:
    """Add `/v1/paths`."""
    paths = services.paths

    @route(
        app, "POST", "/v1/paths", {201: Path, 200: Path}, problems=(404, 409, 503), body=PathRequest
    )
    def create_path(body: PathRequest) -> Reply:
        """Learn a path and install it.

        Answers 201 once the switches confirm it, or 200 for a dry run.
        """
        services.warm.wait()
        path = _path(paths.request(body))
        if body.dry_run:
            return Reply(200, path)
        return Reply(201, path, {"Location": f"/v1/paths/{path.id}"})

    @route(app, "GET", "/v1/paths", {200: PathList})
    def list_paths() -> PathList:
        """List the requested paths."""
        return PathList(paths=[_path(record) for record in paths.all()])

    @route(app, "GET", "/v1/paths/<path_id>", {200: Path}, problems=(404,))
    def get_path(path_id: str) -> Path:
        """Show one path."""
        return _path(paths.get(path_id))

    @route(app, "DELETE", "/v1/paths/<path_id>", {204: None, 202: None}, problems=(404,))
    def delete_path(path_id: str) -> Reply:
        """Remove a path and release its bandwidth.

        Answers 204 once the switches confirm that, or 202 if one of them has yet to.
        """
        return Reply(204 if paths.remove(path_id) else 202)


def _path(record: PathRecord) -> Path:
    learned, asked = record.learned, dict(record.request)
    del asked["protect"], asked["dry_run"]
    return Path(
        id=record.id,
        state=record.state,
        hops=list(record.hops),
        segments=list(record.segments),
        encoding=record.encoding,
        episodes=learned.route.episodes,
        converged=learned.route.converged,
        probes=Probes(sent=learned.probes_sent, lost=learned.probes_lost),
        delay_s=learned.route.delay_s,
        protected=False,
        notes=list(record.notes),
        **asked,
    )
