"""One port of an agent: what it hears there, and the delay and loss of the link.

The receiving end measures, and reports back in its own next hello. Delay is how long a hello took.
Loss is the sender's packet counter, which the hello carries, against the receiver's at that moment:
a small probe finds room in a queue that is dropping full-size packets.
"""

from __future__ import annotations

import math

import numpy as np

from controller.agents.messages import ENTRY, Hello, Rows

_SILENT_ROUNDS = 10
# The two counters are not read at one instant, so their difference wobbles by some packets.
_WOBBLE_PACKETS = 3
_WOBBLE_SHARE = 0.3
_CLOCK_DRIFT = 1e-4
_CLOCK_TOLERANCE_S = 1e-3


class Neighbour:
    """What an agent knows of whoever is beyond one port, since that link last came up."""

    def __init__(self, own_life: int, since_round: int, round_s: float) -> None:
        self._own_life = own_life
        self._since_round = since_round
        self._patience_s = _SILENT_ROUNDS * round_s
        #: The latest complete hello's advert, and whose it was.
        self.entries: Rows = np.zeros(0, ENTRY)
        self.life = self.round = 0
        #: The latest of this agent's rounds that the neighbour has acted on.
        self.acknowledged = -1
        #: The link from the neighbour, to report back. The delay includes the clocks' difference.
        self.inward_delay_s = self.inward_loss = 0.0
        self.sent_packets = 0
        self.sent_per_s = 0.0
        self._outward_delay_s = self._outward_loss = 0.0
        self._parts: list[Hello] = []
        self._heard_s = self._acknowledged_s = -math.inf
        self._clock_offset_s, self._best_trip_s = 0.0, math.inf
        self._counted: tuple[float, int] | None = None
        self._unsettled: tuple[float, Hello] | None = None
        self._settled: Hello | None = None
        self._missing_packets = 0.0
        self._rounds_heard = 0

    @property
    def is_two_way(self) -> bool:
        """Whether the two ends have heard each other."""
        return self.acknowledged >= self._since_round

    def is_fresh(self, now: float) -> bool:
        """Whether the neighbour's agent is still sending."""
        return now - self._heard_s < self._patience_s

    @property
    def delay_s(self) -> float:
        """The delay of the link to the neighbour, with its queue."""
        return max(self._outward_delay_s - self._clock_offset_s, 0.0)

    @property
    def loss(self) -> float:
        """The share lost on the link to the neighbour: all, if it talks but no longer hears."""
        is_deaf = self._heard_s - self._acknowledged_s > self._patience_s
        return 1.0 if is_deaf else self._outward_loss

    def hello_arrived(self, hello: Hello, now: float) -> None:
        """Take a hello, or one part of it."""
        if hello.part == 0:
            self._parts = []
        self._parts.append(hello)
        expected = [(hello.life, hello.round, part) for part in range(hello.parts)]
        if [(each.life, each.round, each.part) for each in self._parts] != expected:
            del self._parts[hello.parts :]
            return
        if hello.life != self.life:
            self._settled, self._best_trip_s = None, math.inf
        elif hello.round <= self.round:
            return
        self.entries = np.concatenate([each.entries for each in self._parts])
        self.life, self.round = hello.life, hello.round
        self.inward_delay_s = now - hello.sent_s
        self._unsettled = now, hello
        self._rounds_heard += 1
        if hello.heard_life == self._own_life:
            if hello.heard_round > self.acknowledged:
                self._acknowledged_s = now
            self.acknowledged = hello.heard_round
            self._outward_delay_s, self._outward_loss = hello.heard_delay_s, hello.heard_loss
            self._compare_clocks(now - self._heard_s)
        else:
            self.acknowledged = -1
        self._heard_s = now

    def port_counted(self, sent_packets: int, received_packets: int, now: float) -> None:
        """Take the port's counters, which settle the loss up to the latest hello."""
        before, self._counted = self._counted, (now, received_packets)
        if before is not None and now > before[0]:
            self.sent_per_s = max(sent_packets - self.sent_packets, 0) / (now - before[0])
            if self._unsettled is not None:
                arrived_s, hello = self._unsettled
                received = np.interp(arrived_s, (before[0], now), (before[1], received_packets))
                self._settle(hello, hello.sent_packets - float(received))
                if received_packets < before[1]:
                    self._settled, self.inward_loss = None, 0.0
        self.sent_packets, self._unsettled = sent_packets, None
        self._rounds_heard = 0

    def _settle(self, hello: Hello, missing_packets: float) -> None:
        last, self._settled = self._settled, hello
        if last is None or hello.sent_packets < last.sent_packets:
            self._missing_packets, self.inward_loss = missing_packets, 0.0
            return
        sent = max(hello.sent_packets - last.sent_packets, 1)
        # Only a new high counts, so that wobble is not taken for loss again and again.
        lost = max(missing_packets - self._missing_packets, 0.0)
        highest = missing_packets + _WOBBLE_PACKETS + _WOBBLE_SHARE * sent
        self._missing_packets = min(self._missing_packets + lost, highest)
        # Where the queue is on the sending port, its counter leaves out what the queue drops.
        hellos_lost = 1 - self._rounds_heard / (hello.round - last.round)
        self.inward_loss = min(max(lost / (sent + _WOBBLE_PACKETS), hellos_lost), 1.0)

    def _compare_clocks(self, elapsed_s: float) -> None:
        """Trust the clocks while both delays are possible. Otherwise halve the best round trip."""
        out_s, in_s = self._outward_delay_s, self.inward_delay_s
        self._best_trip_s += _CLOCK_DRIFT * elapsed_s
        if out_s + in_s <= self._best_trip_s:
            self._best_trip_s = out_s + in_s
            agree = min(out_s, in_s) > -_CLOCK_TOLERANCE_S
            self._clock_offset_s = 0.0 if agree else (out_s - in_s) / 2
