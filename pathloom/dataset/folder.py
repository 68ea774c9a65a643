"""A data set's folder: its card, and its tables in parts that are each written whole."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from importlib import metadata
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pathloom.algorithm import Progress, find_lab, silent
from pathloom.cluster import Cluster
from pathloom.comparison import installed_versions
from pathloom.dataset.measuring import measured
from pathloom.dataset.recipe import Recipe
from pathloom.dataset.tables import SCHEMAS
from pathloom.errors import InputError
from pathloom.files import write_atomically

DATASET_FORMAT = 1
CARD = "card.json"
MOST_SAMPLES = 10**8
_PART = {"simulator": 50, "lab": 5}
_PROGRESS_S = 2.0
_MOST_NOTES = 10


@dataclass(frozen=True)
class Written:
    """`folder` now holds `samples`, of which `new` were made by this call. `notes` are remarks."""

    folder: Path
    samples: int
    new: int
    notes: tuple[str, ...]


def write_dataset(
    folder: str | os.PathLike[str],
    recipe: Recipe,
    samples: int,
    *,
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> Written:
    """Make `folder` hold the first `samples` of `recipe`, and keep those that it has already.

    The simulator runs on `cluster`, or else in this process. `progress` is given lines to show.
    A folder that holds anything but a data set of the same recipe raises `InputError`.
    """
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"a data set has 1 to {MOST_SAMPLES:,} samples, not {samples}")
    if recipe.backend == "lab":
        find_lab()
    root, size = Path(folder), _PART[recipe.backend]
    with _locked(root):
        card, notes = _card(root, recipe, samples)
        parts = [range(first, min(first + size, samples)) for first in range(0, samples, size)]
        missing = [part for part in parts if not _is_whole(root, part)]
        if missing:
            _write_card(root, card | {"complete": False})
        new = sum(map(len, missing))
        if new < samples:
            progress(f"{samples - new:,} of {samples:,} samples are in {root} already")
        _fill(root, recipe, missing, cluster or Cluster(workers=0), progress)
        notes += _remarks(root, parts)
        if recipe.algorithms:
            notes.append("an algorithm that stops by the clock may route otherwise in another run")
        _write_card(root, card | {"complete": True})
    return Written(root, samples, new, tuple(notes))


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    try:
        root.mkdir(parents=True, exist_ok=True)
        handle = os.open(root, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot use {root} as a folder: {error.strerror}") from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {root}") from None
        except OSError:
            pass  # Some shared file systems cannot lock a folder.
        yield
    finally:
        os.close(handle)


def _card(root: Path, recipe: Recipe, samples: int) -> tuple[dict[str, Any], list[str]]:
    """The card to write, and notes on how this run differs from the one that began the folder."""
    versions = installed_versions(entry.algorithm for entry in recipe.algorithms)
    # These two tell how the work was spread, which must not show in the bytes.
    versions = {name: text for name, text in versions.items() if name not in ("platform", "ray")}
    now = json.loads(json.dumps(recipe.to_json()))
    card = {
        "format": DATASET_FORMAT,
        "samples": samples,
        "settings": now,
        "versions": versions | {"pyarrow": metadata.version("pyarrow")},
    }
    if not (root / CARD).exists():
        if any(not path.name.startswith(".") for path in root.iterdir()):
            raise InputError(f"{root} holds other files, and no {CARD}: name an empty folder")
        return card, []
    try:
        old = json.loads((root / CARD).read_bytes())
        if old["format"] != DATASET_FORMAT:
            raise InputError(f"{root} has format {old['format']}, which needs a newer Pathloom")
        settings, begun_with = dict(old["settings"]), dict(old["versions"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{root / CARD} is not the card of a data set") from None
    if other := [name for name in now if settings.get(name) != now[name]]:
        was = "; ".join(f"{name} was {json.dumps(settings.get(name))}" for name in other)
        raise InputError(f"{root} was begun with other settings ({was}): name another folder")
    if (held := _held(root)) > samples:
        raise InputError(f"{root} holds {held:,} samples already: ask for at least that many")
    notes = []
    if begun_with != card["versions"]:
        notes.append(f"{root} was begun with the versions on its card, and others are installed")
    return card | {"versions": begun_with}, notes


def _write_card(root: Path, card: dict[str, Any]) -> None:
    write_atomically(root / CARD, json.dumps(card, indent=2).encode() + b"\n")


def _file(root: Path, table: str, part: range) -> Path:
    return root / table / f"{part.start:08}.parquet"


def _numbers(file: Path) -> set[int]:
    """The samples in a file. One that is missing or damaged has none."""
    try:
        return set(pq.ParquetFile(file).read(["sample"])["sample"].unique().to_pylist())
    except (OSError, KeyError, pa.ArrowException):
        return set()


def _held(root: Path) -> int:
    lasts = (sorted((root / table).glob("[0-9]*.parquet"))[-1:] for table in SCHEMAS)
    return 1 + max((number for last in lasts for f in last for number in _numbers(f)), default=-1)


def _is_whole(root: Path, part: range) -> bool:
    return all(_numbers(_file(root, table, part)) == set(part) for table in SCHEMAS)


def _fill(
    root: Path, recipe: Recipe, parts: list[range], cluster: Cluster, progress: Progress
) -> None:
    for table in SCHEMAS:
        (root / table).mkdir(exist_ok=True)
        for draft in (root / table).glob(".*.parquet.*.part"):
            draft.unlink()
    began = shown = time.monotonic()
    done, wanted = 0, sum(map(len, parts))
    with contextlib.closing(measured(recipe, parts, cluster)) as results:
        for part, files in zip(parts, results, strict=True):
            for table, data in files.items():
                write_atomically(_file(root, table, part), data)
            done, now = done + len(part), time.monotonic()
            if now - shown >= _PROGRESS_S and done < wanted:
                left_s, shown = (now - began) * (wanted - done) / done, now
                progress(
                    f"{done:,} of {wanted:,} samples, about {timedelta(seconds=round(left_s))} left"
                )


def _remarks(root: Path, parts: list[range]) -> list[str]:
    """The commonest notes of the samples, each with how many have it."""
    counts: Counter[str] = Counter()
    for part in parts:
        table = pq.ParquetFile(_file(root, "samples", part)).read(["notes"])
        counts.update(note for notes in table["notes"].to_pylist() for note in notes)
    lines = [f"in {count:,} of the samples: {note}" for note, count in counts.most_common()]
    if more := lines[_MOST_NOTES:]:
        lines[_MOST_NOTES:] = [f"the column `notes` of the samples has {len(more):,} more"]
    return lines
