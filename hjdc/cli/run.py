"""One run in its folder: solve, save, evaluate, report."""

import io
import logging
import platform
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hjdc
from hjdc.cli import outputs
from hjdc.cli.folder import locked, write_config, write_metrics
from hjdc.cli.schema import Job, parse
from hjdc.errors import InputError, SolveError
from hjdc.evaluation.evaluate import evaluate
from hjdc.evaluation.judge import Judge
from hjdc.files import write_atomically
from hjdc.model.solution import Solution
from hjdc.problem.densities import Samples
from hjdc.training.monitor import Monitor
from hjdc.training.ranks import ALONE, Ranks
from hjdc.training.solve import run

log = logging.getLogger(__name__)
_REQUIRED = ("gradient_error", "value_error", "residual", "caustic_time")


def execute(config: dict[str, Any], folder: Path, ranks: Ranks = ALONE, slot: int = 0) -> None:
    """Run, or go on from the checkpoints. However it ends, metrics.json says so.

    `slot` picks the GPU when the device is automatic and there are several.
    """
    if ranks.rank:
        run(*_solver_arguments(_prepare(config, folder, slot), folder, ranks))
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
            config = _stages(config, folder, ranks, slot, metrics)
        except KeyboardInterrupt:
            metrics |= {"status": "interrupted", "reason": "Stopped by a signal."}
            log.warning("Interrupted. To go on: python -m hjdc resume %s", folder)
            raise
        except Exception as error:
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
        closing = outputs.closing_lines(metrics, folder)
        log.debug(closing)
    print(closing, flush=True)


def _prepare(config: dict[str, Any], folder: Path, slot: int) -> Job:
    job = parse(config, folder)
    if job.settings.device == "auto" and torch.cuda.device_count() > 1:
        job.settings.device = f"cuda:{slot % torch.cuda.device_count()}"
    if job.outputs.threads:
        torch.set_num_threads(job.outputs.threads)
    return job


def _solver_arguments(job: Job, folder: Path, ranks: Ranks) -> tuple[Any, ...]:
    return job.problem, job.settings, Monitor(folder / "checkpoints", ranks.rank == 0, ranks)


def _stages(
    config: dict[str, Any], folder: Path, ranks: Ranks, slot: int, metrics: dict[str, Any]
) -> dict[str, Any]:
    """Fills in `metrics`, and returns the config with the values that were used."""
    started, seconds = time.perf_counter(), metrics["seconds"]
    job = _prepare(config, folder, slot)
    # Rounding depends on the number of threads, so a resumed run must use the same.
    config = config | {"threads": torch.get_num_threads()} | _keep_samples(job, folder)
    write_config(folder, config)
    metrics |= {"device": str(job.settings.torch_device()), "threads": config["threads"]}
    problem, settings, monitor = _solver_arguments(job, folder, ranks)
    solution, fit = run(problem, settings, monitor)
    _save(solution, folder)
    solved = time.perf_counter()
    seconds |= {"train": monitor.seconds, "data": solved - started - monitor.seconds}
    judge, options = Judge(solution, fit), job.outputs.evaluate
    with torch.no_grad():
        evaluation = evaluate(judge, options.particles, options.times)
        outputs.write_tables(folder, evaluation)
        seconds["evaluate"] = time.perf_counter() - solved
        figures = outputs.draw_figures(folder, judge, evaluation, job.outputs.figures)
    seconds["total"] = time.perf_counter() - started
    config |= solution.info["settings"] | {"device": config["device"]}
    metrics |= evaluation.metrics | {
        "steps": solution.info["steps"],
        "warnings": evaluation.warnings,
    }
    metrics |= {"status": "ok", "reason": None}
    with outputs.optional("report.html", evaluation.warnings):
        outputs.write_report(folder, config, metrics, figures)
    return config


def _keep_samples(job: Job, folder: Path) -> dict[str, Any]:
    """Copy a file of samples into the folder, so that the run can be moved."""
    if not isinstance(job.problem.density, Samples):
        return {}
    buffer = io.BytesIO()
    np.save(buffer, job.problem.density.points.numpy())
    write_atomically({folder / "samples.npy": buffer.getvalue()})
    return {"rho0" if job.problem.rho0 else "region": {"kind": "samples", "file": "samples.npy"}}


def _save(solution: Solution, folder: Path) -> None:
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
    logger, handler = (
        logging.getLogger("hjdc"),
        logging.FileHandler(folder / "hjdc.log", encoding="utf-8"),
    )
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
