"""A sweep's plan. It is on disk before any job starts, so nothing depends on how the sweep ends."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hjdc.base import machine
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically
from hjdc.cli.config.escaping import restored, unescaped
from hjdc.cli.config.parameters import unused_parameters
from hjdc.cli.folder import claiming, write_config


def resolved(cfg: DictConfig, overrides: Iterable[str]) -> dict[str, Any]:
    """The job's config as plain data; if it cannot be used, the reason under `refused`."""
    try:
        job = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        content: Any = OmegaConf.to_container(job, resolve=True)
    except OmegaConfBaseException as error:
        return {"refused": f"{error.full_key}: {str(error).splitlines()[0]}"}
    config = restored(content)
    keys = (unescaped(override.partition("=")[0].lstrip("+")) for override in overrides)
    unused = unused_parameters(config)
    refusals = [f"{key}: {unused[key]}" for key in keys if key in unused]
    return {"refused": refusals[0]} if refusals and "refused" not in config else config


class Planner(Callback):
    labels: ClassVar[dict[str, str]] = {}
    folder: ClassVar[Path | None] = None

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _ending_with_a_message():  # Hydra makes the folder next, and would show a traceback
            Path(config.hydra.run.dir).mkdir(parents=True, exist_ok=True)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _ending_with_a_message():
            Planner.folder = _write_plan(config, self.labels)


@contextmanager
def _ending_with_a_message() -> Iterator[None]:
    try:
        yield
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
        values = {unescaped(key): labels.get(str(value), value) for key, value in values.items()}
        jobs.append({"folder": str(cfg.hydra.sweep.subdir), "values": values})
        configs.append(resolved(cfg, arguments))
    if len({job["folder"] for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir: two jobs would share a folder. Use ${hydra.job.num}.")
    folder = Path(config.hydra.sweep.dir).resolve()
    plan = {"keys": list(map(unescaped, keys)), "jobs": jobs}
    with claiming(folder, "sweep.json"), ExitStack() as claims:
        for job, content in zip(jobs, configs, strict=True):
            claims.enter_context(claiming(own := folder / str(job["folder"]), "config.yaml"))
            write_config(own, content)
        write_atomically({folder / "sweep.json": json.dumps(plan, indent=1)})
    _share_cores(config.hydra.launcher.get("n_jobs"), len(jobs))
    return folder


def _share_cores(workers: int | None, jobs: int) -> None:
    """joblib divides the cores by its workers, however few of them have a job."""
    if workers and (cores := machine.automatic_threads()):
        workers = workers if workers > 0 else max(1, (os.cpu_count() or 1) + 1 + workers)
        threads = str(max(1, cores // min(workers, jobs)))
        os.environ.update(OMP_NUM_THREADS=threads, MKL_NUM_THREADS=threads)


def read_plan(folder: Path) -> dict[str, Any]:
    try:
        plan = json.loads((folder / "sweep.json").read_bytes())
        return {"keys": list(plan["keys"]), "jobs": list(plan["jobs"])}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: is not a sweep's folder: it has no readable sweep.json."
        ) from None
