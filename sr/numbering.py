"""Numbers that follow from what they name, so that they need not be stored."""

from __future__ import annotations

import zlib
from collections.abc import Hashable

from pathloom import InputError


class Numbering:
    """Gives each key its own number in a range.

    The number is a checksum of the key's ``repr``, or the next free one on a collision. A key
    therefore keeps its number across restarts, and nearly always when other keys come and go.
    """

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers
        self._given: dict[Hashable, int] = {}
        self._taken: set[int] = set()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._given

    def __getitem__(self, key: Hashable) -> int:
        if key not in self._given:
            size = len(self._numbers)
            if len(self._taken) == size:
                raise InputError(f"all {size} labels from {self._numbers.start} are in use")
            offset = zlib.crc32(repr(key).encode()) % size
            while offset in self._taken:
                offset = (offset + 1) % size
            self._taken.add(offset)
            self._given[key] = self._numbers[offset]
        return self._given[key]
