"""The errors that Pathloom raises on purpose. Each message names its cause."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class PathloomError(Exception):
    """Something that a user can act on. A command prints it and exits 1."""


class InputError(PathloomError, ValueError):
    """Bad input. A command prints it and exits 2."""


class RoutingError(PathloomError):
    """A routing that is malformed, loops, or loses traffic."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A "did you mean" clause to end a message with, or nothing if no known word is close."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f"; did you mean {by_folded[close[0]]!r}?" if close else ""
