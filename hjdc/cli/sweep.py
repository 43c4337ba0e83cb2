"""A sweep's plan. It is on disk before any job starts, so nothing depends on how the sweep ends."""

import json
import sys
from pathlib import Path
from typing import Any, ClassVar

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hjdc.cli.folder import claim, write_config
from hjdc.errors import InputError
from hjdc.files import write_atomically


def resolved(cfg: DictConfig) -> dict[str, Any]:
    """The job's config as plain data; if it cannot be resolved, the reason under `refused`."""
    try:
        job = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        content: Any = OmegaConf.to_container(job, resolve=True)
    except OmegaConfBaseException as error:
        return {"refused": f"{error.full_key}: {str(error).splitlines()[0]}"}
    return dict(content)


class Planner(Callback):
    labels: ClassVar[dict[str, str]] = {}
    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            Planner.folder = _write_plan(config, self.labels)
        except (InputError, OSError, HydraException) as error:  # Hydra would only warn
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(2) from None


def _write_plan(config: DictConfig, labels: dict[str, str]) -> Path:
    loader = GlobalHydra.instance().config_loader()
    parser = OverridesParser.create(config_loader=loader)
    listed = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
    overrides = parser.parse_overrides([*listed, *config.hydra.overrides.task])
    keys = list(dict.fromkeys(o.key_or_group for o in overrides if o.is_sweep_override()))
    jobs, configs = [], []
    for number, arguments in enumerate(BasicSweeper.split_arguments(overrides, None)[0]):
        cfg = loader.load_sweep_config(config, list(arguments))
        cfg.hydra.job.num = cfg.hydra.job.id = number
        given = {o.key_or_group: o.value() for o in parser.parse_overrides(list(arguments))}
        values = {
            key: given[key] if type(given[key]) in (int, float) else str(given[key]) for key in keys
        }
        values = {key: labels.get(str(value), value) for key, value in values.items()}
        jobs.append({"folder": str(cfg.hydra.sweep.subdir), "values": values})
        configs.append(resolved(cfg))
    if len({job["folder"] for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir: two jobs would share a folder. Use ${hydra.job.num}.")
    folder = Path(config.hydra.sweep.dir).resolve()
    claim(folder, "sweep.json")
    for job, content in zip(jobs, configs, strict=True):
        (folder / str(job["folder"])).mkdir(parents=True, exist_ok=True)
        write_config(folder / str(job["folder"]), content)
    write_atomically({folder / "sweep.json": json.dumps({"keys": keys, "jobs": jobs}, indent=1)})
    return folder


def read_plan(folder: Path) -> dict[str, Any]:
    try:
        plan = json.loads((folder / "sweep.json").read_bytes())
        return {"keys": list(plan["keys"]), "jobs": list(plan["jobs"])}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: is not a sweep's folder: it has no readable sweep.json."
        ) from None
