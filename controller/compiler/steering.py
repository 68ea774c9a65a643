"""The actions that hold a packet to an explicit path, with labels or without."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from controller.compiler.pipeline import GENERAL, Table
from controller.compiler.state import Fabric, Wire
from controller.rules import (
    ETH_MPLS,
    Action,
    DecIpTtl,
    DecMplsTtl,
    Flow,
    Match,
    Output,
    PushMpls,
    SetField,
)
from sr import MAX_DEPTH, encode
from sr.stacks import check_path

Encoding: TypeAlias = Literal["sr-mpls", "per-hop"]
Actions: TypeAlias = tuple[Action, ...]


@dataclass(frozen=True, slots=True)
class Steering:
    """How the switches follow one path.

    ``ingress`` is what its first switch does. With labels, ``bindings`` are the rules that stitch
    it. Without, ``transit`` pairs each link with what the switch at its end does next.
    """

    encoding: Encoding
    ingress: Actions
    segments: tuple[int, ...] = ()
    bindings: tuple[tuple[int, Flow], ...] = ()
    transit: tuple[tuple[Wire, Actions], ...] = ()


def steer(fabric: Fabric, links: Sequence[int], binding: Callable[[int, Actions], int]) -> Steering:
    """Steer over one or more links. ``binding`` names the label for some actions at a switch."""
    wires = [fabric.links[link] for link in links]
    depth = min(MAX_DEPTH, *(wire.label_room for wire in wires))
    if depth < 1:
        check_path(fabric.network, links)
        transit = tuple(zip(wires, map(forward, wires[1:]), strict=False))
        return Steering("per-hop", forward(wires[0]), transit=transit)

    first, *later = encode(fabric.plan, links, depth)
    bindings = []
    call_next: tuple[int, ...] = ()
    for stack in reversed(later):
        wire = fabric.links[stack.links[0]]
        *upper, bottom = stack.labels + call_next
        # Rewriting the binding label keeps its TTL; a pop and a push would start it afresh.
        actions = (DecMplsTtl(), SetField("mpls_label", bottom), *push(upper, wire))
        label = binding(wire.src, actions)
        match = Match.of(eth_type=ETH_MPLS, mpls_label=label, mpls_bos=1)
        bindings.append((wire.src, Flow(Table.LABEL, GENERAL, match, actions)))
        call_next = (label,)
    segments = first.labels + call_next
    return Steering("sr-mpls", (DecIpTtl(), *push(segments, wires[0])), segments, tuple(bindings))


def forward(wire: Wire) -> Actions:
    """Send an IP packet over a link."""
    return DecIpTtl(), Output(wire.src_port)


def push(labels: Sequence[int], wire: Wire) -> Actions:
    """Push labels, given top first, and send the packet over a link."""
    actions: list[Action] = []
    for label in reversed(labels):
        actions += PushMpls(), SetField("mpls_label", label)
    return (*actions, Output(wire.src_port))
