"""`query`: a saved solution at the points of a table."""

import io
import logging
import sys
from pathlib import Path

import numpy as np

from hjdc.errors import InputError
from hjdc.files import write_atomically
from hjdc.model.solution import load
from hjdc.reading.formula import number
from hjdc.reading.tables import read_points

log = logging.getLogger(__name__)


def query(folder: Path, points: Path, time: str | None, output: Path | None, refine: bool) -> None:
    if output and output.resolve() == points.resolve():
        raise InputError(f"--output: {output} is the file of points. Choose another name.")
    solution = load(folder)
    x, t = read_points(points, solution.dim, with_time=time is None)
    if t is None:
        t = np.full(len(x), number(time, "--time"))
    elif (outside := np.flatnonzero((t < 0) | (t > solution.T * (1 + 1e-12)))).size:
        raise InputError(
            f"{points}: point {outside[0] + 1} has t={t[outside[0]]}, outside [0, {solution.T:g}]."
        )
    flags = {"extrapolated": solution.extrapolates(x, t)}
    if refine:
        refined = solution.refine(x, t)
        value, gradient, flags["converged"] = refined.value, refined.gradient, refined.converged
        if failed := int((~refined.converged).sum()):
            log.warning("Shooting did not converge at %d of %d points.", failed, len(x))
    else:
        value, gradient = solution.value(x, t), solution.gradient(x, t)
        if far := int(flags["extrapolated"].sum()):
            log.warning(
                "%d of %d points are far from the particles: the fit means little there.",
                far,
                len(x),
            )
    if (
        solution.kind == "mean"
        and solution.caustic_time is not None
        and t.max() > solution.caustic_time
    ):
        log.warning(
            "Some times are past the caustic at t=%.4g, where u is multi-valued.",
            solution.caustic_time,
        )
    axes = range(solution.dim)
    names = [*(f"x{i}" for i in axes), "t", "u", *(f"du_dx{i}" for i in axes), *flags]
    table, buffer = np.column_stack([x, t, value, gradient, *flags.values()]), io.BytesIO()
    if output and output.suffix.lower() == ".npy":
        np.save(buffer, table)
    else:
        np.savetxt(buffer, table, "%.15g", ",", header=",".join(names), comments="")
    if output:
        write_atomically({output: buffer.getvalue()})
    else:
        sys.stdout.write(buffer.getvalue().decode())
