"""What was measured while traffic played. Rates count whole Ethernet frames."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pathloom import Network
from pathloom.arrays import Floats
from topologies.transports import Stream, Tally

# More than a scheduler's hiccup: by then the generator is not keeping up.
_BEHIND_S = 0.25


@dataclass(frozen=True)
class DemandReport:
    """One demand. `delay_s` is the mean one-way delay, or None if nothing arrived."""

    src: int
    dst: int
    offered_bps: float
    goodput_bps: float
    loss: float
    delay_s: float | None


@dataclass(frozen=True)
class TrafficReport:
    """All demands together, each of them, and each link of `network`, over `seconds`."""

    network: Network
    seconds: float
    offered_bps: float
    goodput_bps: float
    loss: float
    delay_s: float | None
    demands: tuple[DemandReport, ...]
    #: What came out of each link.
    load_bps: Floats
    #: What the switches sent into each link, which may be more than it can carry.
    link_offered_bps: Floats
    #: Reasons to doubt the figures.
    notes: tuple[str, ...] = ()

    @property
    def utilization(self) -> Floats:
        """Each link's load as a share of its capacity."""
        return self.load_bps / self.network.capacity_bps

    @property
    def mlu(self) -> float:
        """The highest utilisation. A full link reads 1, however much it is offered."""
        return float(self.utilization.max(initial=0))

    def to_json(self) -> dict[str, Any]:
        """The report as plain data."""
        links = zip(self.network.links, self.load_bps, self.link_offered_bps, strict=True)
        return {
            "format": 1,
            "seconds": self.seconds,
            "offered_bps": self.offered_bps,
            "goodput_bps": self.goodput_bps,
            "loss": self.loss,
            "delay_s": self.delay_s,
            "mlu": self.mlu,
            "nodes": list(self.network.names),
            "demands": [asdict(demand) for demand in self.demands],
            "links": [
                {
                    "src": int(link.src),
                    "dst": int(link.dst),
                    "capacity_bps": float(link.capacity_bps),
                    "load_bps": float(load_bps),
                    "offered_bps": float(offered_bps),
                }
                for link, load_bps, offered_bps in links
            ],
            "notes": list(self.notes),
        }


def summarise(
    network: Network, streams: list[Stream], packet_bytes: int, counts: dict[str, Any]
) -> TrafficReport:
    """Turn the generator's counts for one window into rates."""
    seconds = counts["seconds"]
    packet_bps = 8 * packet_bytes / seconds

    def figures(tallies: list[Tally]) -> tuple[float, float, float, float | None]:
        transmitted = sum(tally.transmitted for tally in tallies)
        timed = sum(tally.delay_count for tally in tallies)
        return (
            packet_bps * sum(tally.offered for tally in tallies),
            packet_bps * sum(tally.delivered for tally in tallies),
            sum(tally.lost for tally in tallies) / max(transmitted, 1),
            sum(tally.delay_sum_s for tally in tallies) / timed if timed else None,
        )

    tallies = [Tally(**tally) for tally in counts["tallies"]]
    demands = tuple(
        DemandReport(stream.src, stream.dst, *figures([tally]))
        for stream, tally in zip(streams, tallies, strict=True)
    )
    before, after = np.array(counts["link_bytes"], dtype=np.float64)
    sent_bps, carried_bps = 8 * (after - before) / seconds
    notes = []
    if counts["behind_s"] > _BEHIND_S:
        notes.append(
            f"this machine could not send fast enough, and fell {counts['behind_s']:.1f} s behind:"
            " lower the rates"
        )
    if counts["overruns"] > 0 and any(tally.lost for tally in tallies):
        notes.append(
            f"the switches dropped {counts['overruns']} packets for lack of processor time,"
            " not of link capacity: lower the rates"
        )
    return TrafficReport(
        network, seconds, *figures(tallies), demands, carried_bps, sent_bps, tuple(notes)
    )
