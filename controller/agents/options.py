"""The `[options]` of ``controller.maac``."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pathloom.errors import InputError
from rl.maac.algorithm import MAAC
from rl.maac.settings import CriticSettings, Settings

SHORTEST_REDRAW_S = 0.002
_USUAL_INTERVAL_S = 0.1
_SHORTEST_INTERVAL_S = 0.01


@dataclass(frozen=True)
class Options(Settings):
    """The learner's settings, and how it runs on switches."""

    learner: Literal["maac", "q-routing"] = "maac"
    #: Give each switch a controller process of its own.
    distributed: bool = False
    #: In place of hashing flows, draw one next hop for all at this interval, or so many packets.
    redraw_s: float | None = None
    redraw_packets: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.round_s < _SHORTEST_INTERVAL_S:
            raise InputError(f"on switches, interval_s must be at least {_SHORTEST_INTERVAL_S}")
        if self.redraw_s is not None and self.redraw_packets is not None:
            raise InputError("set redraw_s or redraw_packets, not both")
        if self.redraw_s is not None and not SHORTEST_REDRAW_S <= self.redraw_s <= 60:
            raise InputError(
                f"redraw_s must be from {SHORTEST_REDRAW_S} to 60, not {self.redraw_s}"
            )
        if self.redraw_packets is not None and self.redraw_packets < 1:
            raise InputError(f"redraw_packets must be at least 1, not {self.redraw_packets}")

    @property
    def round_s(self) -> float:
        """The time between rounds."""
        return self.interval_s or _USUAL_INTERVAL_S

    @property
    def redraws(self) -> bool:
        """Whether traffic is split in time, and not by hash."""
        # The paper's policy may send a packet back, and by hash it would do so every time.
        return self.faithful or self.redraw_s is not None or self.redraw_packets is not None

    @property
    def learner_settings(self) -> CriticSettings:
        """The settings of the chosen learner alone."""
        kind = Settings if self.learner == "maac" else CriticSettings
        return kind(**{item.name: getattr(self, item.name) for item in dataclasses.fields(kind)})


def read_options(values: Mapping[str, Any]) -> Options:
    """Check the `[options]` table of the controller's settings."""
    try:
        options: Options = dataclasses.replace(MAAC, settings=Options).configure(values)
    except InputError as error:
        raise InputError(f"[options]: {error}") from None
    return options
