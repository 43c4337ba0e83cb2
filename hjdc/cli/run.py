"""One run in its folder: solve, save, evaluate, report."""

import io
import logging
import platform
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hjdc
from hjdc.base import machine, progress
from hjdc.base.errors import InputError, SolveError
from hjdc.base.files import write_atomically
from hjdc.base.modes import own_modes
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.workers import sharing_cores, thread_count
from hjdc.checking import Scoring
from hjdc.cli import outputs
from hjdc.cli.config.schema import Job
from hjdc.cli.folder import locked, write_config, write_metrics
from hjdc.fitting import Monitor
from hjdc.problem import Samples
from hjdc.reading.names import PROBLEM_KEYS, replace_files
from hjdc.report.painter import Painter
from hjdc.solution import reporting
from hjdc.solution.solution import Solution
from hjdc.solution.solve import run

log = logging.getLogger(__name__)
_REQUIRED = ("gradient_error", "value_error", "mean_error", "unchecked", "residual", "caustic_time")


def execute(
    config: dict[str, Any],
    folder: Path,
    job: Callable[[], Job],
    ranks: Ranks = ALONE,
    painter: Painter | None = None,
) -> None:
    """Run, or go on from the checkpoints. However it ends, metrics.json says so.

    `job` gives the parsed config, and may raise an `InputError`.
    """
    if ranks.rank:
        with _using_threads(parsed := job()):
            monitor = Monitor(folder / "checkpoints")
            run(parsed.problem, parsed.settings, monitor, ranks, Scoring(particles=8, risk=0.5))
        return
    metrics: dict[str, Any] = {"status": "interrupted", "reason": "Still running, or killed."}
    metrics |= dict.fromkeys(_REQUIRED) | {
        "seed": config.get("seed"),
        "device": config.get("device"),
    }
    metrics["seconds"] = dict.fromkeys(("data", "train", "evaluate", "total"), 0.0)
    libraries = {"hjdc": hjdc, "torch": torch, "numpy": np}
    metrics["versions"] = {name: str(module.__version__) for name, module in libraries.items()}
    metrics["versions"]["python"] = platform.python_version()
    started = time.perf_counter()
    with locked(folder), _logging_to(folder):
        try:
            write_metrics(folder, metrics)
            with progress.showing(), progress.stage("preparing"):
                config, summary = _stages(
                    config, folder, job(), ranks, painter or Painter(), metrics
                )
        except KeyboardInterrupt:
            metrics |= {"status": "interrupted", "reason": "Stopped by a signal."}
            raise
        except Exception as error:
            if type(error).__name__ == "UncompletedJobError":  # from submitit's signal handler
                metrics |= {"status": "interrupted", "reason": "Stopped at the time limit."}
                raise
            is_explained = isinstance(error, InputError | SolveError | OSError)
            metrics |= {"status": "failed", "reason": str(error) if is_explained else repr(error)}
            log.debug("Failed.", exc_info=True)
            if is_explained:
                raise
            raise SolveError(f"{error!r}. The details are in {folder / 'hjdc.log'}.") from error
        finally:
            metrics["seconds"]["total"] = time.perf_counter() - started
            if metrics["status"] != "ok":
                with suppress(OSError):
                    write_metrics(folder, metrics)
        write_metrics(folder, metrics)
        write_config(folder, config)  # only now: `resume` needs the automatic values left open
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)
        closing = outputs.closing_lines(metrics, summary, folder)
        log.debug(closing)
    print(closing, flush=True)


@contextmanager
def _using_threads(job: Job) -> Iterator[None]:
    if threads := job.outputs.threads or machine.automatic_threads():
        torch.set_num_threads(threads)
    if job.problem.device.type == "cuda":  # or libraries would open GPU 0 for their own use
        torch.cuda.set_device(job.problem.device)
    with sharing_cores(), own_modes(), torch.no_grad():
        yield


def _stages(
    config: dict[str, Any],
    folder: Path,
    job: Job,
    ranks: Ranks,
    painter: Painter,
    metrics: dict[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """Fills in `metrics`. Returns the config with the values used, and the result in sentences."""
    started, seconds = time.perf_counter(), metrics["seconds"]
    with _using_threads(job):
        # Rounding depends on the number of threads, so a resumed run must use the same.
        config = _keep_files(config, job, folder) | {"threads": thread_count()}
        write_config(folder, config)
        metrics |= {"device": str(job.problem.device), "threads": config["threads"]}
        for note in job.notes:
            log.warning(note)
        monitor = Monitor(folder / "checkpoints")
        scoring = Scoring(**job.outputs.evaluate.model_dump(), with_residual=True)
        best = run(job.problem, job.settings, monitor, ranks, scoring, lambda s: _save(s, folder))
        solved, check, info = (
            time.perf_counter() - monitor.check_seconds,
            best.check,
            best.solution.info,
        )
        seconds |= {"train": monitor.seconds, "data": solved - started - monitor.seconds}
        warnings = list(info["warnings"])
        with progress.stage("making the tables and figures"):
            orders = reporting.order_figures(
                folder, check, painter, warnings, **job.outputs.figures.model_dump()
            )
            further = check.further_findings()
            outputs.write_tables(folder, check)
        seconds["evaluate"] = time.perf_counter() - solved
    with progress.stage("drawing the figures"):
        figures = reporting.collect_figures(orders, warnings)
    seconds["total"] = time.perf_counter() - started
    config |= info["settings"] | {"device": config["device"]}
    metrics |= {key: info[key] for key in ("integration_error", "lost_particles", "steps")}
    metrics |= check.metrics | {"energy_drift": None}
    for finding in further:
        metrics |= finding.numbers()
        warnings += finding.warnings()
    metrics |= {"verdict": check.verdict, "warnings": warnings, "status": "ok", "reason": None}
    results = [line for finding in check.findings + further for line in finding.summary()]

    def summary() -> list[str]:
        return results + [f"Warning: {warning}" for warning in warnings]

    with reporting.optional("report.html", warnings):
        outputs.write_report(folder, config, metrics, summary(), check.equation, figures)
    return config, summary()


def _keep_files(config: dict[str, Any], job: Job, folder: Path) -> dict[str, Any]:
    """Copy the files of arrays and samples into the folder, so that the run can be moved."""
    contents: dict[Path, bytes] = {}

    def keep(file: str) -> str:
        copy = folder / f"array{len(contents)}{Path(file).suffix}"
        contents[copy] = (folder / file).read_bytes()
        return copy.name

    config = config | replace_files({key: config.get(key) for key in PROBLEM_KEYS}, keep)
    if isinstance(job.problem.starts, Samples):
        np.save(buffer := io.BytesIO(), job.problem.starts.points.numpy())
        contents[folder / "samples.npy"] = buffer.getvalue()
        key = "rho0" if job.problem.rho0 else "region"
        config[key] = {"kind": "samples", "file": "samples.npy"}
    write_atomically(contents)
    return config


def _save(solution: Solution | None, folder: Path) -> None:
    if solution is None:
        for name in ("solution.json", "solution.safetensors"):
            (folder / name).unlink(missing_ok=True)
        return
    try:
        solution.save(folder)
    except OSError as error:
        for parent in (None, Path.home(), "/dev/shm"):  # one may be on another disk
            with suppress(OSError):
                refuge = tempfile.mkdtemp(prefix="hjdc-solution-", dir=parent)
                solution.save(refuge)
                raise SolveError(
                    f"{folder}: {error.strerror}. The solution is safe in {refuge}."
                ) from error
        raise


@contextmanager
def _logging_to(folder: Path) -> Iterator[None]:
    """Everything goes to the folder's log. Debug records go nowhere else."""
    logger = logging.getLogger("hjdc")
    handler = logging.FileHandler(folder / "hjdc.log", encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
