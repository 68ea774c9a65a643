"""Reading networks and demands from files."""

from __future__ import annotations

import os
from pathlib import Path

from pathloom.demands import Demands
from pathloom.errors import InputError
from pathloom.formats import nodelink, repetita
from pathloom.formats.nodelink import write_network
from pathloom.named import named_network
from pathloom.network import Network

__all__ = ["read_demands", "read_network", "write_network"]


def read_network(source: str | os.PathLike[str], *, capacity_bps: float | None = None) -> Network:
    """Read a network from a file, or build it by name. `capacity_bps` is for links with none."""
    path = Path(source)
    if not path.is_file():
        return named_network(os.fspath(source), capacity_bps)
    text = _text(path)
    reader = nodelink.read_network if text.lstrip().startswith("{") else repetita.read_network
    return reader(path, text)


def read_demands(source: str | os.PathLike[str], network: Network) -> Demands:
    """Read a traffic matrix for `network` from a file."""
    return repetita.read_demands(Path(source), _text(Path(source)), network)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8") from None
