"""Finds links that drop everything while their ports stay up.

A missing probe only makes a link suspect, since a full queue loses probes too. A suspect link is
probed ten times a second while the switches at both ends are asked for their counters. It is dead
if the sending switch keeps answering, and yet the far port counts no packet of any kind. A
congested link's counter runs at full speed, and a switch that stalls gives no reading to judge by.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.monitor import PortCounters
from controller.switches import Switches
from controller.topology import LinkEnds

_ROUND_S = 0.1
_OVERDUE_S = 0.2
_SILENCE_S = 0.8
_SILENT_READINGS = 6
# When the controller itself has stalled every probe is late, and checking all would stall it more.
_MOST_SUSPECTS = 32
_ASK_AGAIN_S = 1.0
_TWO_FRAMES_BITS = 2 * 8 * 1600


@dataclass
class _Suspect:
    rx_packets: int | None = None
    first_read_s: float = 0.0
    last_read_s: float = 0.0
    silent_readings: int = 0
    sender_answered: bool = False


class Liveness:
    """Watches the links that discovery knows. ``capacity_bps`` gives a link's rate."""

    def __init__(
        self, switches: Switches, interval_s: float, capacity_bps: Callable[[LinkEnds], float]
    ) -> None:
        self._switches, self._discovery = switches, switches.discovery
        self._interval_s = interval_s
        self._capacity_bps = capacity_bps
        self._suspects: dict[LinkEnds, _Suspect] = {}
        self._asked_s: dict[int, float] = {}
        self._next_round_s = 0.0
        switches.on_port_sample.append(self._sampled)

    def tick(self, now: float) -> None:
        """Check the links whose probes are overdue, and review those that are damped."""
        if now < self._next_round_s:
            return
        self._next_round_s = now + 0.9 * _ROUND_S
        self._discovery.review_damped(now)
        overdue = self._discovery.unheard_since(now - self._interval_s - _OVERDUE_S)
        # A link to a switch that does not answer cannot be judged, and gives way to the others.
        overdue.sort(key=lambda ends: (self._is_mute(ends, now), ends not in self._suspects))
        self._suspects = {e: self._suspects.get(e) or _Suspect() for e in overdue[:_MOST_SUSPECTS]}
        self._switches.send(self._discovery.probe_link(ends, now) for ends in self._suspects)
        for dpid in {dpid for ends in self._suspects for dpid in (ends.src_dpid, ends.dst_dpid)}:
            channel = self._switches.channel(dpid)
            if channel and now - self._asked_s.get(dpid, now - 2 * _ASK_AGAIN_S) >= _ASK_AGAIN_S:
                self._asked_s[dpid] = now
                channel.sample_ports()

    def _is_mute(self, ends: LinkEnds, now: float) -> bool:
        asked_s = (self._asked_s.get(dpid, now) for dpid in (ends.src_dpid, ends.dst_dpid))
        return now - min(asked_s) > _ASK_AGAIN_S / 2

    def _sampled(self, dpid: int, counters: Sequence[PortCounters], now: float) -> None:
        self._asked_s.pop(dpid, None)
        for ends, suspect in list(self._suspects.items()):
            if ends.src_dpid == dpid:
                # A switch answers in order, so it has sent the probes.
                suspect.sender_answered = True
            elif ends.dst_dpid == dpid:
                for port in counters:
                    if port.port == ends.dst_port:
                        self._read(ends, suspect, port.rx_packets, now)

    def _read(self, ends: LinkEnds, suspect: _Suspect, rx_packets: int, now: float) -> None:
        if suspect.rx_packets is None:
            suspect.rx_packets, suspect.first_read_s = rx_packets, now
        elif rx_packets != suspect.rx_packets:
            del self._suspects[ends]
            self._discovery.link_heard(ends, now)
        elif suspect.sender_answered and now - suspect.last_read_s >= _ROUND_S / 2:
            suspect.sender_answered, suspect.last_read_s = False, now
            suspect.silent_readings += 1
            # A very slow link is silent for as long as one frame takes.
            silence_s = max(_SILENCE_S, _TWO_FRAMES_BITS / self._capacity_bps(ends))
            if (
                suspect.silent_readings >= _SILENT_READINGS
                and now - suspect.first_read_s >= silence_s
            ):
                del self._suspects[ends]
                self._discovery.link_failed(ends, now)
