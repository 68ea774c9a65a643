"""What an algorithm is given, what it returns, and how it is found.

An algorithm is a function from a `Problem` to a `Routing`. It joins through the entry-point group
`pathloom.algorithms`, as that bare function or wrapped in `Algorithm`, and is imported only when
asked for.
"""

from __future__ import annotations

import dataclasses
import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from pathloom.errors import InputError, PathloomError, suggestion

if TYPE_CHECKING:
    from pathloom.model.admission import Admission
    from pathloom.model.demands import Demands
    from pathloom.model.detours import Protection
    from pathloom.model.network import Network
    from pathloom.model.routing import Routing

DEFAULT_ALGORITHM = "optimal"
EXTRAS = {"torch": "gnn", "gymnasium": "gnn", "safetensors": "gnn", "ray": "cluster"}
_NEED_A_MODEL = ("policy",)

Progress = Callable[[str], None]


def silent(message: str) -> None:
    """The `Progress` that shows no `message`."""


def setting(default: Any, help: str) -> Any:
    """A field of a settings dataclass, with its `default` and the `help` text of its flag."""
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True)
class Problem:
    """One job for an algorithm: to route `demands` on `network`.

    `seed` fixes its random choices, and `progress` takes a line of text to show to the user.
    """

    network: Network
    demands: Demands
    settings: Any = None
    """An instance of the algorithm's settings dataclass."""
    seconds: float | None = None
    """The time budget. Without one, the algorithm stops by its own rule."""
    seed: int = 0
    installed: Routing | None = None
    """The routing in use now, for algorithms that can start from it."""
    history: Sequence[Demands] = ()
    """Past matrices, oldest first and ending with `demands`, when the next one is to be routed."""
    progress: Progress = silent


@dataclass(frozen=True)
class Solution:
    """A `routing`, with whatever else its algorithm has to say.

    `lower_bound` is an MLU that no routing can beat, if the algorithm has proved one.
    """

    routing: Routing
    lower_bound: float | None = None
    notes: Sequence[str] = ()
    """Sentences for the user, such as that the algorithm had to fall back."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Figures of the algorithm's own, fit for JSON."""
    protection: Protection | None = None
    """The worst failure and the planned detours, if failures were to be survived."""
    admission: Admission | None = None
    """What each demand gets, if only what fits was to be carried."""


@dataclass(frozen=True)
class Algorithm:
    """A way to route. `route` takes a `Problem`, and returns a `Routing` or a `Solution`.

    `summary` is its line in `--help`. `settings` is the dataclass whose fields are its settings and
    its flags.
    """

    route: Callable[[Problem], Routing | Solution]
    summary: str = ""
    settings: type[Any] | None = None
    warm: Callable[[], object] | None = None
    """Loads compiled code and models, so that the clock does not count them."""
    fit: Callable[[Problem], Callable[[Problem], Routing | Solution]] | None = None
    """Learns from the series in `history`, and returns the function to use in place of `route`."""

    def configure(self, values: Mapping[str, Any]) -> Any:
        """Build the settings from `values` by field name, checking names and types."""
        known = [item.name for item in dataclasses.fields(self.settings)] if self.settings else []
        for name in values:
            if name not in known:
                raise InputError(f"unknown setting {name!r}{suggestion(name, known)}")
        if self.settings is None:
            return None
        if not values:
            return self.settings()
        return _validated(self.settings, values)


_registered: dict[str, Algorithm] = {}


def _validated(settings: type[Any], values: Mapping[str, Any]) -> Any:
    import pydantic

    try:
        return pydantic.TypeAdapter(settings).validate_python(values)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"setting {place!r}: {cause}" if place else cause) from None


@cache
def plugins(group: str) -> dict[str, EntryPoint]:
    """The entry points of a group by name, none of them imported."""
    return {entry.name: entry for entry in entry_points(group=group)}


@contextmanager
def collector_paused() -> Iterator[None]:
    """Loading numba makes a mass of objects that stay, and looking for garbage in them is slow."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def load_plugin(entry: EntryPoint) -> Any:
    """Import an entry point. If it lacks one of Pathloom's extras, say which."""
    try:
        with collector_paused():
            return entry.load()
    except ImportError as error:
        raise explain_import(entry.name, error) from error


def find_lab(user: str = "the lab") -> Any:
    """The lab, which lies in a layer above. If it cannot run here, the error names `user`."""
    lab = load_plugin(plugins("pathloom.labs")["mininet"])
    if obstacle := lab.why_unavailable():
        raise PathloomError(f"{user} cannot run: {obstacle}")
    return lab


def explain_import(name: str, error: ImportError) -> PathloomError:
    """The error to raise when `name` cannot run because an import failed."""
    if extra := EXTRAS.get((error.name or "").partition(".")[0]):
        return PathloomError(
            f"{name} needs the extra '{extra}': run pip install '.[{extra}]' in Pathloom's source"
        )
    return PathloomError(f"{name} cannot be loaded: {error}")


def algorithms() -> list[str]:
    """The names of all installed algorithms."""
    return sorted({*plugins("pathloom.algorithms"), *_registered})


def ready_algorithms() -> list[str]:
    """The names of the algorithms that can run without a file of the user's."""
    return [name for name in algorithms() if name not in _NEED_A_MODEL]


def register(name: str, algorithm: Algorithm) -> None:
    """Let this process, and no other, know `algorithm` by `name`."""
    if name in plugins("pathloom.algorithms") or not name.replace("-", "_").isidentifier():
        raise InputError(f"an algorithm needs a name that is one word and not taken, not {name!r}")
    _registered[name] = algorithm


def load_algorithm(name: str) -> Algorithm:
    """Import the algorithm of this name."""
    return _registered.get(name) or _load_installed(name)


@cache
def _load_installed(name: str) -> Algorithm:
    entries = plugins("pathloom.algorithms")
    if name not in entries:
        hint = suggestion(name, entries) or f"; choose from {', '.join(algorithms())}"
        raise InputError(f"unknown algorithm {name!r}{hint}")
    found = load_plugin(entries[name])
    if isinstance(found, Algorithm):
        return found
    return Algorithm(found, (found.__doc__ or "").strip().partition("\n")[0])
