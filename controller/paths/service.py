"""Admit, install and remove requested paths.

Requests are admitted one at a time, so two can never book the same bandwidth. They wait for the
switches side by side, and one that the switches do not confirm is taken back whole.
"""

from __future__ import annotations

import secrets
from dataclasses import dataclass, replace
from typing import Literal

from controller.compiler import BrokenPathError, Host, Selector
from controller.core import Core
from controller.paths.learning import Learned, LiveLearner, Outlook
from controller.paths.request import PathRequest
from controller.paths.reservations import Reservations
from controller.places import find_place, place_node
from controller.reconciler import NotConfirmed, Ticket
from controller.refusals import ConflictError, UnavailableError, UnknownError
from controller.requested import InstalledPath
from controller.rules import IP_PROTOCOLS
from controller.topology import Topology
from pathloom import InputError
from rl.rlsr import Settings

State = Literal["installed", "down", "planned"]


@dataclass(frozen=True)
class PathRecord:
    """A request and its answer. A dry run's has no id."""

    id: str | None
    state: State
    request: PathRequest
    selector: Selector
    hops: tuple[str, ...]
    learned: Learned
    notes: tuple[str, ...]
    segments: tuple[int, ...] = ()
    encoding: str = "sr-mpls"


class PathService:
    """The requested paths of one controller. Every method may be called from any thread."""

    def __init__(self, core: Core, settings: Settings) -> None:
        self._core = core
        self._admission = core.runtime.lock()
        self.learning = LiveLearner(core, settings)
        # Under the core's lock. A path holds its selector and bandwidth while it is being
        # installed, but gets its record only once the switches have confirmed it.
        self._reservations = Reservations()
        self._owners: dict[Selector, str] = {}
        self._records: dict[str, PathRecord] = {}

    def request(self, request: PathRequest) -> PathRecord:
        """Find a path and, unless it is a dry run, return once the switches have it."""
        src, dst = find_place(self._core, request.src), find_place(self._core, request.dst)
        if src == dst:
            raise InputError(f"src and dst are both {request.src}")
        with self._admission:
            topology, record = self._plan(request, src, dst)
            path_id = secrets.token_hex(8)
            try:
                if request.dry_run:
                    links = record.learned.route.links
                    return _encoded(record, self._core.plan_path(topology, links, record.selector))
                ticket = self._book(path_id, topology, record)
            except BrokenPathError as error:
                raise UnavailableError(f"the topology changed meanwhile: {error}") from error
        try:
            ticket.wait()
        except NotConfirmed as error:
            self._release(path_id, record)
            raise UnavailableError(f"the path was not installed: {error}") from error
        with self._core.lock:
            self._records[path_id] = replace(record, id=path_id)
            return self.get(path_id)

    def get(self, path_id: str) -> PathRecord:
        """Give a path as it stands now; its labels follow the topology."""
        with self._core.lock:
            return _as_it_stands(self._record(path_id), self._core.path(path_id))

    def all(self) -> list[PathRecord]:
        """Give every path, oldest first."""
        with self._core.lock:
            found = [(record, self._core.path(key)) for key, record in self._records.items()]
        return [_as_it_stands(record, path) for record, path in found]

    def remove(self, path_id: str) -> bool:
        """Remove a path and release its bandwidth. Tell whether every switch has confirmed.

        The path is gone either way: a switch that has not confirmed is put right when it answers.
        """
        with self._core.lock:
            ticket = self._release(path_id, self._record(path_id))
        try:
            ticket.wait()
        except NotConfirmed:
            return False
        return True

    def outlook(self) -> Outlook:
        """Give the present topology with what is reserved on it."""
        with self._core.lock:
            topology = self._core.topology()
            return Outlook(
                topology,
                self._reservations.reserved_bps(topology.ends),
                self._reservations.idle_bps(topology.ends, self._core.path_rates()),
            )

    def _plan(
        self, request: PathRequest, src: Host | int, dst: Host | int
    ) -> tuple[Topology, PathRecord]:
        selector = _selector(request, src, dst)
        notes = []
        if owner := self._owners.get(selector):
            clash = f"path {owner} already carries these packets; delete it, or give another match"
            if not request.dry_run:
                raise ConflictError(clash)
            notes.append(clash)
        outlook = self.outlook()
        topology = outlook.topology
        ends = place_node(topology, src), place_node(topology, dst)
        learned = self.learning.find(request, *ends, outlook)
        if learned.route.fallback:
            notes.append(learned.route.fallback)
        if request.protect:
            notes.append("the path has no backup: this version does not protect paths")
        hops = tuple(topology.network.names[node] for node in learned.route.nodes)
        return topology, PathRecord(None, "planned", request, selector, hops, learned, tuple(notes))

    def _book(self, path_id: str, topology: Topology, record: PathRecord) -> Ticket:
        with self._core.lock:
            links = record.learned.route.links
            placed = self._core.put_path(path_id, topology, links, record.selector)
            self._reservations.add(path_id, placed.ends, record.request.bandwidth_bps)
            self._owners[record.selector] = path_id
        return placed.ticket

    def _release(self, path_id: str, record: PathRecord) -> Ticket:
        with self._core.lock:
            self._records.pop(path_id, None)
            del self._owners[record.selector]
            self._reservations.remove(path_id)
            return self._core.remove_path(path_id)

    def _record(self, path_id: str) -> PathRecord:
        if path_id not in self._records:
            raise UnknownError(f"unknown path {path_id!r}")
        return self._records[path_id]


def _as_it_stands(record: PathRecord, path: InstalledPath | None) -> PathRecord:
    if path is None:  # an app took it out of the core by itself
        return replace(record, state="down")
    return _encoded(replace(record, state="installed" if path.up else "down"), path)


def _encoded(record: PathRecord, path: InstalledPath) -> PathRecord:
    return replace(record, segments=path.segments, encoding=path.encoding)


def _selector(request: PathRequest, src: Host | int, dst: Host | int) -> Selector:
    match = request.match
    return Selector(
        src.ip if isinstance(src, Host) else src,
        dst.ip if isinstance(dst, Host) else dst,
        None if match.protocol is None else IP_PROTOCOLS[match.protocol],
        match.src_port,
        match.dst_port,
    )
