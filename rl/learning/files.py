"""Model and checkpoint files: tensors and a JSON header in safetensors, so loading runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pathloom.errors import InputError
from pathloom.files import write_atomically
from rl.learning.config import configure, plain

FORMAT = 1
_HEADER_KEY = "pathloom"

Model = TypeVar("Model", bound=torch.nn.Module)
Architecture = TypeVar("Architecture")
PathLike = str | os.PathLike[str]


def save_model(path: PathLike, kind: str, model: torch.nn.Module, architecture: Any) -> None:
    """Write a model. `architecture` is the dataclass from which it can be built again."""
    write_tensors(path, kind, model.state_dict(), {"architecture": plain(architecture)})


def load_model(
    path: PathLike,
    kind: str,
    architecture: type[Architecture],
    build: Callable[[Architecture], Model],
) -> Model:
    """Read a model of this kind, or raise `InputError` with what is wrong with the file.

    `architecture` must bound its own fields, since they come from the file.
    """
    tensors, header = read_tensors(path, kind)
    if not isinstance(header.get("architecture"), dict):
        raise InputError(f"{path}: the file does not describe its architecture")
    try:
        with torch.random.fork_rng(devices=[]):
            model = build(configure(architecture, header["architecture"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    wanted = model.state_dict()
    for name in sorted(wanted.keys() | tensors.keys()):
        if name not in tensors or name not in wanted or wanted[name].shape != tensors[name].shape:
            raise InputError(f"{path}: the tensor {name!r} does not fit the stated architecture")
        if not tensors[name].to(wanted[name].dtype).isfinite().all():
            raise InputError(f"{path}: the tensor {name!r} holds values that are not finite")
    model.load_state_dict(tensors)
    return model.eval()


def write_tensors(
    path: PathLike, kind: str, tensors: Mapping[str, Tensor], header: Mapping[str, Any]
) -> None:
    """Write tensors and a header. The same contents always give the same bytes."""
    copies = {name: tensor.detach().contiguous().clone() for name, tensor in tensors.items()}
    stamped = {**header, "format": FORMAT, "kind": kind, "sha256": _digest(copies)}
    write_atomically(path, safetensors.torch.save(copies, {_HEADER_KEY: json.dumps(stamped)}))


def read_tensors(path: PathLike, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read what `write_tensors` wrote, checking its format, kind and checksum."""
    if not Path(path).is_file():
        cause = "a folder; name the .safetensors file in it" if Path(path).is_dir() else None
        raise InputError(f"{path}: {cause or 'no such file'}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = _checked_header(path, file.metadata() or {}, kind)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path}: not a safetensors file, or cut short ({error}). "
            "Pickled models are never loaded, because they can run code"
        ) from None
    if header.get("sha256") != _digest(tensors):
        raise InputError(f"{path}: the file is damaged: its checksum does not match")
    return tensors, header


def _checked_header(path: PathLike, metadata: Mapping[str, str], kind: str) -> dict[str, Any]:
    try:
        header = dict(json.loads(metadata[_HEADER_KEY]))
        version, found = header["format"], header["kind"]
    except (KeyError, ValueError, TypeError, RecursionError):
        raise InputError(f"{path}: a safetensors file, but not one that Pathloom wrote") from None
    if version != FORMAT:
        raise InputError(f"{path}: has format {version!r}, and this Pathloom reads {FORMAT}")
    if found != kind:
        raise InputError(f"{path}: is of kind {found!r}, where {kind!r} is needed")
    return header


def _digest(tensors: Mapping[str, Tensor]) -> str:
    return hashlib.sha256(safetensors.torch.save(dict(tensors))).hexdigest()
