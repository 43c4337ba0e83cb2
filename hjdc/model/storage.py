"""A solution's files: numbers in safetensors, their layout in JSON. Nothing in them is run."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.files import write_atomically
from hjdc.model.network import Network
from hjdc.model.piecewise import Piecewise
from hjdc.model.support import Support
from hjdc.model.window import Frame, Window

FORMAT = "hjdc-solution"
VERSION = 1
# The names of these classes and of their fields are part of the format.
_PARTS = {part.__name__: part for part in (Window, Frame, Network, Piecewise, Support)}


def pack(value: Any, tensors: dict[str, Tensor], name: str) -> Any:
    """`value` as JSON data, with its tensors moved to `tensors`."""
    if isinstance(value, Tensor):
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if dataclasses.is_dataclass(value):
        return {"$part": type(value).__name__} | pack(vars(value), tensors, name)
    if isinstance(value, dict):
        return {key: pack(item, tensors, f"{name}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item, tensors, f"{name}.{i}") for i, item in enumerate(value)]
    return value


def unpack(data: Any, tensors: dict[str, Tensor], device: torch.device | str) -> Any:
    if isinstance(data, list):
        return [unpack(item, tensors, device) for item in data]
    if not isinstance(data, dict):
        return data
    if "$tensor" in data:
        return tensors[data["$tensor"]].to(device)
    fields = {key: unpack(item, tensors, device) for key, item in data.items() if key != "$part"}
    return _PARTS[data["$part"]](**fields) if "$part" in data else fields


def write(folder: str | os.PathLike[str], content: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    layout = {key: pack(value, tensors, key) for key, value in content.items()}
    numbers = safetensors.torch.save(tensors)
    header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(numbers).hexdigest()}
    Path(folder).mkdir(parents=True, exist_ok=True)
    write_atomically(
        {
            Path(folder, "solution.safetensors"): numbers,
            Path(folder, "solution.json"): json.dumps(header | layout, indent=1),
        }
    )


def read(folder: str | os.PathLike[str], device: torch.device | str) -> dict[str, Any]:
    path = Path(folder, "solution.json")
    if not path.is_file():
        unfinished = Path(folder, "config.yaml").is_file()
        advice = f" Finish the run: python -m hjdc resume {folder}" if unfinished else ""
        raise InputError(f"{folder}: is not a folder with a solution.json.{advice}")
    try:
        layout = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is truncated or is not JSON ({error}).") from None
    if not isinstance(layout, dict) or layout.get("format") != FORMAT:
        raise InputError(f"{path}: is not an hjdc solution.")
    if layout.get("version") != VERSION:
        raise InputError(
            f"{path}: has format version {layout.get('version')}, and this hjdc reads version "
            f"{VERSION}. Upgrade hjdc to open a newer one."
        )
    path = path.with_suffix(".safetensors")
    try:
        numbers = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if hashlib.sha256(numbers).hexdigest() != layout.get("sha256"):
        raise InputError(f"{path}: is truncated, or belongs to another solution.")
    try:
        content: dict[str, Any] = unpack(layout, safetensors.torch.load(numbers), device)
    except (KeyError, TypeError, safetensors.SafetensorError) as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None
    return content
