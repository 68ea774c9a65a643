"""The lab: a network emulated by Mininet and Open vSwitch, and traffic to play on it.

Names load on first use. The lab's small child processes and the runnable scripts import this
package too, the scripts under a Python that may lack the project's dependencies.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pathloom.observed import DemandReport, TrafficReport
    from topologies.control import Controller
    from topologies.errors import LabError
    from topologies.heartbeat import Heartbeat
    from topologies.lab import Lab
    from topologies.sandbox import why_unavailable
    from topologies.traffic import Traffic, play
    from topologies.waiting import wait_until

__all__ = [
    "Controller",
    "DemandReport",
    "Heartbeat",
    "Lab",
    "LabError",
    "Traffic",
    "TrafficReport",
    "play",
    "wait_until",
    "why_unavailable",
]

_MODULES = {
    "Controller": "topologies.control",
    "DemandReport": "pathloom.observed",
    "Heartbeat": "topologies.heartbeat",
    "Lab": "topologies.lab",
    "LabError": "topologies.errors",
    "Traffic": "topologies.traffic",
    "TrafficReport": "pathloom.observed",
    "play": "topologies.traffic",
    "wait_until": "topologies.waiting",
    "why_unavailable": "topologies.sandbox",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
