"""NGR on OpenFlow switches: ``ryu-manager controller.ngr``, or ``pathloom controller ngr``.

A switch can neither run a neural network nor keep S-LRR's header. But S-LRR is deterministic, so
the controller follows each pair's walk itself, cuts out its cycles, and installs a segment list.
"""

from types import MappingProxyType

from controller.app import App


class Ngr(App):
    """Learns shortest paths once, and answers each link failure with the same model."""

    algorithm = "ngr"
    settings = MappingProxyType({"task": "shortest", "reuse": True})
    follows_traffic = False
    seconds = 20.0
