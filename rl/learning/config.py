"""Training configurations: flat dataclasses, filled from a preset, a TOML file and flags."""

from __future__ import annotations

import codecs
import dataclasses
import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

from pathloom.algorithm import Algorithm, setting
from pathloom.errors import InputError

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Checked:
    """The root of settings that combine by inheritance. Each checks its own, after `super()`."""

    def __post_init__(self) -> None:
        pass


def require_range(settings: object, low: float, high: float, *names: str) -> None:
    """Raise `InputError` unless each named field lies from `low` to `high`."""
    for name in names:
        if not low <= (value := getattr(settings, name)) <= high:
            raise InputError(f"{name} must be from {low:.10g} to {high:.10g}, not {value}")


@dataclass(frozen=True)
class TrainingConfig(Checked):
    """What every training run has. A method's configuration adds its own fields."""

    seed: int = setting(0, "Decides the first parameters and every later draw.")
    iterations: int = setting(100, "How many iterations to train for.")
    validate_every: int = setting(10, "Iterations between validations. The best model is kept.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, 0, 2**32 - 1, "seed")
        require_range(self, 1, 10**9, "iterations", "validate_every")


def configure(kind: type[Settings], values: Mapping[str, Any]) -> Settings:
    """Build a settings dataclass, with the checks and messages that an algorithm's get."""
    return cast(Settings, Algorithm(cast(Any, None), settings=kind).configure(values))


def narrow(kind: type[Any], settings: object) -> Any:
    """The fields of `kind`, taken from settings that inherit from it."""
    return kind(**{item.name: getattr(settings, item.name) for item in dataclasses.fields(kind)})


def read_config(path: Path) -> dict[str, Any]:
    """The values in a TOML file."""
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def plain(settings: Any) -> dict[str, Any]:
    """The fields of a dataclass as JSON would give them back."""
    return dict(json.loads(json.dumps(dataclasses.asdict(settings))))


def to_toml(settings: Any, comments: bool = True) -> str:
    """A file that `read_config` turns into the same settings."""
    lines = []
    for item in dataclasses.fields(settings):
        value = getattr(settings, item.name)
        if comments and "help" in item.metadata:
            lines.append(f"# {item.metadata['help']}")
        if value is not None:
            # JSON's strings, numbers, booleans and lists are TOML's too.
            lines.append(f"{item.name} = {json.dumps(value, ensure_ascii=False)}")
        elif comments:
            lines.append(f"# {item.name} is not set")
    return "\n".join(lines) + "\n"
