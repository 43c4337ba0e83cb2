"""Starting runs: through Hydra, or again from their folders."""

import datetime
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hjdc.base import progress
from hjdc.base.errors import InputError, SolveError
from hjdc.cli import sweep
from hjdc.cli.config.overrides import Overrides
from hjdc.cli.folder import claiming, read_config, read_metrics, write_config
from hjdc.cli.imports import importing
from hjdc.cli.terminal import advising_resume, spell_out_symbols
from hjdc.report.painter import Painter

if TYPE_CHECKING:
    from hjdc.base.ranks import Ranks

log = logging.getLogger(__name__)
_failures: list[Exception] = []  # carried past Hydra, which would print a traceback


@contextmanager
def _process_group() -> Iterator["Ranks"]:
    """Under torchrun, its ranks. Only results are exchanged, so gloo serves GPUs too."""
    import torch.distributed as dist

    from hjdc.base.ranks import ALONE, Ranks

    if not _under_torchrun():
        yield ALONE
        return
    dist.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def _is_first_rank() -> bool:
    return not _under_torchrun() or os.environ["RANK"] == "0"


def _local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def _single(config: dict[str, Any], folder: Path) -> None:
    painter = Painter(apart=_is_first_rank())
    with ExitStack() as stack:
        stack.enter_context(progress.showing(_is_first_rank()))
        with progress.stage("starting"):
            with importing():
                from hjdc.cli.config.schema import parse
                from hjdc.cli.run import execute

            ranks = stack.enter_context(_process_group())
            try:
                job = parse(config, folder, _local_rank())
            except InputError:
                with suppress(OSError):
                    folder.rmdir()  # nothing was done, so leave nothing
                raise
        if ranks.rank == 0:
            with claiming(folder, "config.yaml"):
                write_config(folder, config)
        folder = Path(ranks.gather(str(folder))[0])
        with advising_resume(lambda: None if ranks.rank else folder):
            execute(config, folder, lambda: job, ranks, painter)


def _from_config(config: dict[str, Any], folder: Path, slot: int, alone: bool) -> None:
    """A run whose folder exists already, so that bad input is recorded there too."""
    with progress.showing(_is_first_rank()), ExitStack() as stack:
        with progress.stage("starting"), importing():
            from hjdc.base.ranks import ALONE
            from hjdc.cli.config.schema import parse
            from hjdc.cli.run import execute

        ranks = ALONE if alone else stack.enter_context(_process_group())
        execute(config, folder, lambda: parse(config, folder, slot), ranks)


def _job(folder: Path, number: int, config: dict[str, Any] | None = None) -> None:
    """A job of a sweep. Its failure is on disk, and the others go on."""
    try:
        _from_config(config or read_config(folder), folder, number, alone=True)
    except (InputError, SolveError, OSError) as error:
        print(f"Job {number} failed: {error}", file=sys.stderr)


def task(cfg: DictConfig) -> None:
    info = HydraConfig.get()
    folder, config = Path(info.runtime.output_dir), sweep.resolved(cfg, info.overrides.task)
    spell_out_symbols()  # a launcher's worker has streams of its own
    if info.mode == RunMode.MULTIRUN:
        _job(folder, int(info.job.num), config)
        return
    try:
        _single(config, folder)
    except (InputError, SolveError, OSError) as error:
        _failures.append(error)


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """A sweep tells its workers their threads through it."""
    before = set(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - before:
            del os.environ[name]


def launch(arguments: list[str]) -> int:
    overrides = Overrides(arguments)
    if _under_torchrun() and overrides.is_sweep:
        raise InputError("torchrun shares out one run. For a sweep, use hydra/launcher=parallel.")
    arguments = overrides.arguments
    if not _is_first_rank():  # rank 0 names the one folder
        arguments = [a for a in arguments if not a.startswith("hydra.run.dir=")] + [
            "hydra.run.dir=."
        ]
    # Hydra's parser wants key=value arguments in one block.
    settings = [a for a in arguments if a[:1] == "~" or ("=" in a and a[:1] != "-")]
    argv, sys.argv = sys.argv, ["hjdc", *settings, *(a for a in arguments if a not in settings)]
    sweep.Planner.labels, sweep.Planner.folder = overrides.labels, None
    with advising_resume(lambda: sweep.Planner.folder), _keeping_environment():
        try:
            hydra.main("pkg://hjdc.configs", "config", version_base="1.3")(task)()
        finally:
            sys.argv = argv
            code = _conclude(sweep.Planner.folder) if sweep.Planner.folder else 0
    if _failures:
        raise _failures.pop()
    return code


def _conclude(folder: Path) -> int:
    from hjdc.cli.summary import summarize

    return int(any(row["status"] != "ok" for row in summarize(folder)))


def resume(folder: Path) -> int:
    """Finish a run, or the unfinished jobs of a sweep."""
    if (folder / "sweep.json").exists():
        try:
            for number, job in enumerate(sweep.read_plan(folder)["jobs"]):
                if read_metrics(folder / job["folder"])["status"] != "ok":
                    _job(folder / job["folder"], number)
        finally:
            code = _conclude(folder)
        return code
    config = read_config(folder)
    if read_metrics(folder)["status"] == "ok":
        print(f"{folder} is finished already.")
        return 0
    _from_config(config, folder, _local_rank(), alone=False)
    return 0
