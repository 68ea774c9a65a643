"""Which switches are connected, and which of their ports lead to which.

Every port that is up gets a small probe each polling round; where it comes out is a link.
A second probe, as long as a full packet under a full label stack, shows whether the link's
MTU has room for labels.

Lost probes alone never take a link down, because a full queue loses them too. A link goes when
one of its ports does, or when the far port's own counter shows that nothing at all arrives.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from controller.packets import Codec, LinkProbe, PacketOut
from controller.topology import LinkEnds

log = logging.getLogger(__name__)

SILENT_POLLS = 4
_EAGER_SIZE_PROBES = 4
_SIZE_PROBE_EVERY_ROUNDS = 10


class Port(NamedTuple):
    """A port as its switch describes it. ``speed_bps`` is 0 when the switch does not say."""

    number: int
    up: bool = True
    speed_bps: float = 0.0


@dataclass
class _PortState:
    speed_bps: float
    outgoing: LinkEnds | None = None
    incoming: LinkEnds | None = None
    label_room: bool = False
    rounds: int = 0
    rx_packets: int = -1
    silent_polls: int = 0
    counted_s: float = 0.0


class Discovery:
    """The switches and links. ``changes`` grows whenever they differ from before.

    ``losses`` counts only the links that went.
    """

    def __init__(self, codec: Codec, labelled_size_bytes: int, poll_interval_s: float) -> None:
        self._codec = codec
        self._labelled_size_bytes = labelled_size_bytes
        self._poll_interval_s = poll_interval_s
        self._ports: dict[int, dict[int, _PortState]] = {}
        self.changes = 0
        self.losses = 0

    @property
    def dpids(self) -> Iterable[int]:
        """The connected switches."""
        return self._ports.keys()

    def links(self) -> Iterator[tuple[LinkEnds, float, bool]]:
        """List each link with its port's speed and whether it has room for labels."""
        for ports in self._ports.values():
            for state in ports.values():
                if state.outgoing:
                    yield state.outgoing, state.speed_bps, state.label_room

    def is_edge(self, dpid: int, port: int) -> bool:
        """Tell whether a port is up with no switch known behind it."""
        state = self._ports.get(dpid, {}).get(port)
        return state is not None and not (state.outgoing or state.incoming)

    def edge_ports(self) -> list[tuple[int, int]]:
        """List the ports where a host may be, as (datapath id, port)."""
        return [
            (dpid, port)
            for dpid, ports in self._ports.items()
            for port in ports
            if self.is_edge(dpid, port)
        ]

    def switch_up(self, dpid: int, ports: Iterable[Port]) -> None:
        """Note a switch that connected."""
        self.switch_down(dpid)
        self._ports[dpid] = {port.number: _PortState(port.speed_bps) for port in ports if port.up}
        self.changes += 1

    def switch_down(self, dpid: int) -> None:
        """Forget a switch and its links."""
        if dpid in self._ports:
            for state in self._ports[dpid].values():
                self._cut_both(state, "its switch disconnected")
            del self._ports[dpid]
            self.changes += 1

    def port_changed(self, dpid: int, port: Port, now: float) -> list[PacketOut]:
        """Note a port's new state, and probe it at once if it has come up."""
        ports = self._ports[dpid]
        if port.up and port.number not in ports:
            ports[port.number] = _PortState(port.speed_bps)
            return self._probe(dpid, port.number, now)
        if not port.up and port.number in ports:
            self._cut_both(ports[port.number], "its port went down")
            del ports[port.number]
        return []

    def probes(self, dpid: int, now: float) -> list[PacketOut]:
        """Make one round of probes for a switch."""
        return [packet for port in self._ports[dpid] for packet in self._probe(dpid, port, now)]

    def probe_arrived(self, ends: LinkEnds, size_bytes: int, now: float) -> list[PacketOut]:
        """Note that a probe crossed a link, and look for the way back if that is unknown."""
        src = self._ports.get(ends.src_dpid, {}).get(ends.src_port)
        dst = self._ports.get(ends.dst_dpid, {}).get(ends.dst_port)
        if src is None or dst is None or ends.src_dpid == ends.dst_dpid:
            return []
        dst.silent_polls = 0
        is_new = src.outgoing != ends
        if is_new:
            self._cut(src.outgoing, "it was plugged in elsewhere")
            self._cut(dst.incoming, "it was plugged in elsewhere")
            src.outgoing = dst.incoming = ends
            src.rounds = dst.rounds = 0
            self.changes += 1
            log.debug("link %s is up", _describe(ends))
        if size_bytes >= self._labelled_size_bytes and not src.label_room:
            src.label_room = True
            self.changes += 1
        packets = []
        if is_new and not src.label_room:
            packets += self._probe(ends.src_dpid, ends.src_port, now)
        if dst.outgoing is None and not size_bytes:
            packets += self._probe(ends.dst_dpid, ends.dst_port, now)
        return packets

    def port_counted(self, dpid: int, port: int, rx_packets: int, now: float) -> None:
        """Take a link down once its far port has received nothing for several polls."""
        state = self._ports[dpid].get(port)
        if state is None or state.incoming is None:
            return
        if rx_packets != state.rx_packets:
            state.rx_packets, state.silent_polls = rx_packets, 0
        # A switch that stalled answers its backlog of polls at once. They count as one.
        elif now - state.counted_s >= self._poll_interval_s / 2:
            state.silent_polls += 1
        state.counted_s = now
        if state.silent_polls >= SILENT_POLLS:
            self._cut(state.incoming, "nothing arrives over it")

    def _probe(self, dpid: int, port: int, now: float) -> list[PacketOut]:
        state = self._ports[dpid][port]
        sizes = [0]
        due = state.rounds < _EAGER_SIZE_PROBES or state.rounds % _SIZE_PROBE_EVERY_ROUNDS == 0
        # Open vSwitch logs each frame that is too long, so hosts' ports are tried only once.
        if due and not state.label_room and (state.outgoing or state.rounds == 0):
            # The long probe leads, so that a link is seldom first seen without its room.
            sizes.insert(0, self._labelled_size_bytes)
        state.rounds += 1
        return [
            PacketOut(dpid, port, self._codec.link_probe(LinkProbe(dpid, port, now, size)))
            for size in sizes
        ]

    def _cut_both(self, state: _PortState, reason: str) -> None:
        self._cut(state.outgoing, reason)
        self._cut(state.incoming, reason)

    def _cut(self, ends: LinkEnds | None, reason: str) -> None:
        if ends is None:
            return
        src = self._ports[ends.src_dpid][ends.src_port]
        src.outgoing, src.label_room = None, False
        self._ports[ends.dst_dpid][ends.dst_port].incoming = None
        self.changes += 1
        self.losses += 1
        log.info("link %s is down: %s", _describe(ends), reason)


def _describe(ends: LinkEnds) -> str:
    return "{}:{} -> {}:{}".format(*ends)
