"""Marks that a packet carries in its Ethernet addresses between switches.

No switch forwards by those addresses, and the egress writes the host's own. Unlike a label, a mark
there adds no byte, does not count towards the three labels, and can be set by a group's bucket.

========================  ===================================================================
source address            the detour that the packet is on
destination address       its next step on a path without labels, or the change it has met
========================  ===================================================================
"""

from __future__ import annotations

PREFIX = "02:50:4c:00:00:00", "ff:ff:ff:00:00:00"
"""Every mark, as a value and a mask. A host may not send from or to such an address."""

SHARED_DETOURS = range(0x100, 1 << 23)
OWN_DETOURS_PER_PATH = 16
_CHANGES = range(1 << 20, 1 << 21)


def mark(number: int) -> str:
    """The address that stands for a number of 24 bits, such as a binding label."""
    return PREFIX[0][:9] + number.to_bytes(3, "big").hex(":")


UNMARKED = mark(1)


def own_detour(path_number: int, position: int) -> str:
    """The mark of one of the detours that a requested path has to itself."""
    return mark(SHARED_DETOURS.stop + path_number * OWN_DETOURS_PER_PATH + position)


def change(serial: int) -> str:
    """The mark of a packet that has met a rule of one change of routes."""
    return mark(_CHANGES[serial % len(_CHANGES)])
