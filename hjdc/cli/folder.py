"""A run folder's bookkeeping: who owns it, its config and its metrics."""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import yaml

from hjdc.base import presets
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def claim(folder: Path, marker: str) -> None:
    """Take the folder for one run or sweep, by creating its `marker` file."""
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        if not any(
            (folder / name).exists() for name in ("config.yaml", "sweep.json", "solution.json")
        ):
            (folder / marker).touch(exist_ok=False)
            return
    raise InputError(
        f"hydra.{'sweep' if marker == 'sweep.json' else 'run'}.dir: {folder} already holds a run. "
        f"Choose another folder, or finish that run: python -m hjdc resume {folder}"
    )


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
