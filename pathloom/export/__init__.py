"""A routing in the forms that other tools take: FRR configuration, and tables."""

from pathloom.export.frr import frr_configs, frr_notes, frr_removals, frr_steps, write_frr
from pathloom.export.interfaces import default_interfaces, read_interfaces
from pathloom.export.tables import routing_table

__all__ = [
    "default_interfaces", "frr_configs", "frr_notes", "frr_removals", "frr_steps",
    "read_interfaces", "routing_table", "write_frr",
]  # fmt: skip
