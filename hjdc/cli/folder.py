"""A run folder's bookkeeping: who owns it, its config and its metrics."""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import yaml

from hjdc.base import presets
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically

# All that a run or a sweep may write or remove. The first three show that one has been here.
_WRITTEN = (
    *("config.yaml", "sweep.json", "solution.json", "solution.safetensors", "metrics.json"),
    *("errors.csv", "nodes.csv", "loss.csv", "summary.csv", "report.html", "hjdc.log"),
    *("multirun.yaml", "samples.npy", "array[0-9]*.*", "checkpoints", "figures/*.png"),
)
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


@contextmanager
def claiming(folder: Path, marker: str) -> Iterator[None]:
    """Take the folder for one run or sweep, by its `marker` file, which is to be written inside.

    If that fails, as on a full disk, the folder is free again.
    """
    key = f"hydra.{'sweep' if marker == 'sweep.json' else 'run'}.dir"
    folder.mkdir(parents=True, exist_ok=True)
    taken = next((path for pattern in _WRITTEN for path in folder.glob(pattern)), None)
    try:
        if taken is None:
            (folder / marker).touch(exist_ok=False)
    except FileExistsError:  # another run has come first
        taken = folder / marker
    if taken and taken.name in _WRITTEN[:3]:
        raise InputError(
            f"{key}: {folder} already holds a run. Choose another folder, or finish that run: "
            f"python -m hjdc resume {folder}"
        )
    if taken:
        raise InputError(f"{key}: a run would overwrite {taken}. Choose another folder.")
    try:
        yield
    except BaseException:
        (folder / marker).unlink(missing_ok=True)
        raise


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second process out. The lock ends with the process, however that ends."""
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / ".hjdc.lock", blocking=False))
        except filelock.Timeout:
            raise InputError(f"{folder}: another process is still running here.") from None
        except OSError:  # some cluster file systems have no locks
            pass
        yield


def write_config(folder: Path, config: dict[str, Any]) -> None:
    text = yaml.dump(config, Dumper=_DUMPER, sort_keys=False, allow_unicode=True)
    write_atomically({folder / "config.yaml": text})


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.load((folder / "config.yaml").read_bytes(), presets.LOADER)
    except (OSError, yaml.YAMLError):
        config = None
    if not isinstance(config, dict):
        raise InputError(f"{folder}: is not a run folder: it has no readable config.yaml.")
    return config


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    write_atomically({folder / "metrics.json": json.dumps(_finite(metrics), indent=2) + "\n"})


def read_metrics(folder: Path) -> dict[str, Any]:
    try:
        metrics = json.loads((folder / "metrics.json").read_bytes())
    except FileNotFoundError:
        return {"status": "pending"}
    except (OSError, ValueError):
        metrics = None
    if not isinstance(metrics, dict) or "status" not in metrics:
        return {"status": "failed", "reason": "metrics.json cannot be read."}
    return metrics
