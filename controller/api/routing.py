"""The routes of the whole-matrix routing. Their answer extends what `solve --json` prints."""

from __future__ import annotations

from typing import Any, Literal

from flask import Flask
from pydantic import Field

from controller.api.routes import Answer, route
from controller.core import Core
from controller.optimizer.request import OptimizeRequest
from controller.optimizer.service import Plan
from controller.services import Services
from controller.topology import Topology
from pathloom import Weights

_MAX_MATRIX_BYTES = 16 * 2**20  # a full matrix of about 400 switches


class WeightsRouting(Answer):
    """A weight for each link. Each hop splits equally over its links on shortest paths."""

    kind: Literal["weights"]
    weights: list[int]


class Split(Answer):
    """The share of traffic for `dst`, from `src` or from anywhere, that takes one link."""

    dst: int
    src: int | None
    link: int
    share: float


class SplitsRouting(Answer):
    """Each switch's share on each of its links."""

    kind: Literal["splits"]
    splits: list[Split]


class SharedPath(Answer):
    """A share of one demand, and its links."""

    src: int
    dst: int
    share: float
    links: list[int]


class PathsRouting(Answer):
    """Explicit paths for each demand."""

    kind: Literal["paths"]
    paths: list[SharedPath]


class PlannedLink(Answer):
    """A link's planned load beside its measured one."""

    src: int
    dst: int
    capacity_bps: float
    load_bps: float | None = None
    """Null without a plan."""
    measured_bps: float | None
    """Null if the link has gone since."""


class Unrouted(Answer):
    """A demand between switches that no path joins."""

    src: int
    dst: int
    rate_bps: float


class RoutingReport(Answer):
    """A routing. It refers to `nodes` and `links` by index."""

    algorithm: str
    state: Literal["installed", "planned"]
    planned_mlu: float | None = None
    """The highest link utilisation under the matrix that was routed. Null without a plan."""
    measured_mlu: float
    """The highest link utilisation now. Counters take a few seconds to follow a change."""
    lower_bound: float | None = None
    """No routing of that matrix has a lower MLU."""
    gap: float | None = None
    seconds: float | None = None
    nodes: list[str]
    links: list[PlannedLink]
    unrouted: list[Unrouted] = Field(default=[])
    routing: WeightsRouting | SplitsRouting | PathsRouting | None
    """Null if the app has installed a routing by itself."""
    notes: list[str] = Field(default=[])
    details: dict[str, Any] = Field(default={})


def add_routes(app: Flask, services: Services) -> None:
    """Add `/v1/routing` and `/v1/optimize`."""
    core = services.core

    @route(app, "GET", "/v1/routing", {200: RoutingReport})
    def get_routing() -> RoutingReport:
        """Show the installed routing, with its planned and measured MLU."""
        if plan := services.optimizer.installed:
            return _planned_report(core, plan, "installed")
        topology = core.topology()
        network = topology.network
        is_ecmp = core.routing is None and core.app_routing is None
        fields = {
            "algorithm": "ecmp" if is_ecmp else services.algorithm,
            "state": "installed",
            "nodes": network.names,
            "links": [
                {"src": link.src, "dst": link.dst, "capacity_bps": link.capacity_bps}
                for link in network.links
            ],
            "routing": Weights(network.weights).to_json() if is_ecmp else None,
        }
        if core.routing is None and core.app_routing is not None:
            with core.lock:
                fields["routing"] = core.app_routing(topology).to_json()
        return _report(core, topology, fields)

    @route(
        app,
        "POST",
        "/v1/optimize",
        {200: RoutingReport},
        problems=(404, 503),
        body=OptimizeRequest,
        max_body_bytes=_MAX_MATRIX_BYTES,
    )
    def optimize(body: OptimizeRequest) -> RoutingReport:
        """Route a whole matrix with a named algorithm, and install the result.

        Answers once the switches confirm it. Requested paths stay as they are.
        """
        services.warm.wait()
        plan = services.optimizer.optimize(body)
        return _planned_report(core, plan, "planned" if body.dry_run else "installed")


def _planned_report(core: Core, plan: Plan, state: str) -> RoutingReport:
    fields = plan.result.to_json()
    fields.update(state=state, planned_mlu=plan.result.mlu)
    if not plan.fits(core.topology()):
        fields["notes"].append("the topology has changed since; what lost its way follows ECMP")
    return _report(core, plan.topology, fields)


def _report(core: Core, numbering: Topology, fields: dict[str, Any]) -> RoutingReport:
    """Add what is measured now to a routing whose links are those of `numbering`."""
    now = core.topology()
    load_bps = core.measurements(now).load_bps
    by_ends = dict(zip(now.ends, load_bps.tolist(), strict=True))
    for link, ends in zip(fields["links"], numbering.ends, strict=True):
        link["measured_bps"] = by_ends.get(ends)
    fields["measured_mlu"] = (load_bps / now.network.capacity_bps).max(initial=0.0)
    return RoutingReport.model_validate(fields)
