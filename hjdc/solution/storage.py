"""A solution's files: numbers in safetensors, their layout in JSON. Nothing in them is run."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hjdc.analysis import Lessons
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically
from hjdc.functions import Recording, Untraceable
from hjdc.methods.action.chord import Linearisation
from hjdc.methods.collocation.law.policy import Policy
from hjdc.methods.collocation.program.scales import Scales
from hjdc.methods.policy_iteration.noise.sampling.policy import PolicyNetwork
from hjdc.model import (
    Axes,
    Banded,
    Circles,
    Diagonal,
    Features,
    Frame,
    LocalNetwork,
    Network,
    Piecewise,
    Radius,
    Support,
    Window,
)
from hjdc.solution.migrations import as_written
from hjdc.solution.signature import Signature

FORMAT = "hjdc-solution"
VERSION = 8
# The names on the left are the format's, and so are those of these classes' fields.
_PARTS = {
    "Window": Window,
    "Frame": Frame,
    "Circles": Circles,
    "Axes": Axes,
    "Radius": Radius,
    "Features": Features,
    "Network": Network,
    "LocalNetwork": LocalNetwork,
    "Piecewise": Piecewise,
    "Diagonal": Diagonal,
    "Banded": Banded,
    "Support": Support,
    "Signature": Signature,
    "Policy": Policy,
    "NoisyPolicy": PolicyNetwork,
    "Scales": Scales,
    "Linearisation": Linearisation,
    "Recording": Recording,
    "Lessons": Lessons,
}
# What edited or broken files lead to.
DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RuntimeError, Untraceable)
_NAMES = {part: name for name, part in _PARTS.items()}
_LATER_KEYS = {"field", "reach", "signature", "policy", "transform", "lessons", "ranges", "action"}


def pack(value: Any, tensors: dict[str, Tensor], name: str) -> Any:
    """`value` as JSON data, with its tensors moved to `tensors`."""
    if isinstance(value, Tensor):
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if isinstance(value, np.ndarray):
        return pack(torch.from_numpy(value), tensors, name) | {"numpy": True}
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$part": _NAMES[type(value)]} | pack(fields, tensors, name)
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
        tensor = tensors[data["$tensor"]]
        return tensor.numpy() if data.get("numpy") else tensor.to(device)
    fields = {key: unpack(item, tensors, device) for key, item in data.items() if key != "$part"}
    return _PARTS[data["$part"]](**fields) if "$part" in data else fields


def _digest(layout: dict[str, Any]) -> str:
    """Of all that bears on an answer. Another program's way of writing JSON does not change it."""
    keys = ("kind", "caustic_time", "problem", "windows", *sorted(_LATER_KEYS & set(layout)))
    parts = json.dumps([layout.get(key) for key in keys])
    text = json.dumps(json.loads(parts, parse_int=float), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def write(folder: str | os.PathLike[str], content: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    layout = {key: pack(value, tensors, key) for key, value in content.items()}
    numbers = safetensors.torch.save(tensors)
    header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(numbers).hexdigest()}
    header["layout_sha256"] = _digest(layout)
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
    if layout.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: has format version {layout.get('version')}, and this hjdc reads versions "
            f"1 to {VERSION}. Upgrade hjdc to open a newer one."
        )
    path = path.with_suffix(".safetensors")
    try:
        numbers = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if hashlib.sha256(numbers).hexdigest() != layout.get("sha256"):
        raise InputError(f"{path}: is truncated, or belongs to another solution.")
    try:
        tensors, used = safetensors.torch.load(numbers), dict[str, Tensor]()
        content: dict[str, Any] = unpack(layout, tensors, device)
    except (*DAMAGE, safetensors.SafetensorError) as error:
        raise InputError(f"{folder}: the solution's files are damaged ({error!r}).") from None
    # Each array is named by its place. The first files of version 1 have no digest of the layout.
    again = {key: pack(value, used, key) for key, value in content.items()}
    again = as_written(again, layout["version"])
    is_placed = used.keys() == tensors.keys() and _digest(again) == _digest(layout)
    if not is_placed or layout.get("layout_sha256", _digest(layout)) != _digest(layout):
        raise InputError(
            f"{folder}: solution.json is damaged or was edited: it does not match the weights."
        )
    return content
