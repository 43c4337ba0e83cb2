"""`query`: a saved solution at the points of a table."""

import io
import logging
import math
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import orjson

from hjdc.base import progress
from hjdc.base.errors import InputError
from hjdc.base.files import write_atomically
from hjdc.base.workers import in_parallel, sharing_cores
from hjdc.model.networks import compiled
from hjdc.reading.formula import number
from hjdc.reading.tables import read_points
from hjdc.solution.loading import load
from hjdc.solution.reach import ReachSolution
from hjdc.solution.solution import Solution

log = logging.getLogger(__name__)
_ROWS = 2**14  # in one piece of the work
_LEAST_COMPILED = 2**22  # bytes of points: fewer do not repay the building of the C code
_MOST_ESTIMATED = 20_000  # rows, unless more are asked for: an error costs several answers
_MOST_ARRIVALS = 200_000  # likewise: each takes up to a hundred answers
_MOST_OPTIMISED = 200  # likewise, where each takes several optimal paths


def query(
    folder: Path,
    points: Path,
    time: str | None,
    output: Path | None,
    refine: bool,
    errors: bool | None = None,
    density: bool = False,
    arrival: bool | None = None,
) -> None:
    """`errors` and `arrival` say whether those are found. None means: unless the table is large."""
    if output and output.resolve() == points.resolve():
        raise InputError(f"--output: {output} is the file of points. Choose another name.")
    solution = load(folder)._joint()  # any parameters are columns like the states
    if points.is_file() and points.stat().st_size >= _LEAST_COMPILED:
        solution._field = solution._field.compiled()
        if compiled.serves(solution._field.windows[0].network):
            threading.Thread(target=compiled.library).start()  # while the table is read
    x, t = _points(points, solution, time)
    if t is None:
        is_whole = time is None or math.inf == solution.T
        t = np.full(len(x), solution.T if is_whole else number(time, "--time", {"T": solution.T}))
    elif (outside := np.flatnonzero((t < 0) | (t > solution.T * (1 + 1e-12)))).size:
        raise InputError(
            f"{points}: point {outside[0] + 1} has t={t[outside[0]]}, outside [0, {solution.T:g}]."
        )
    is_text = not (output and output.suffix.lower() == ".npy")
    names = _columns(solution, refine)
    errors = False if errors is None and not is_text else errors  # an array's shape is its header
    answered = len(names)
    names += [] if errors is False else ["value_error", "gradient_error"]
    estimated = slice(answered, len(names))
    names += ["density"] * density
    is_offered = is_text and (
        isinstance(solution, ReachSolution) or "arrival_error" in solution.info
    )
    names += ["arrival"] * (is_offered if arrival is None else arrival)
    # Points of like times share a window and a piece of each polynomial.
    order, table = np.argsort(t, kind="stable"), np.full((len(x), len(names)), np.nan)

    def answer(rows: np.ndarray) -> None:
        table[rows, :answered] = _answers(solution, x[rows], t[rows], refine)
        work.done += len(rows)

    pieces = np.split(order, range(_ROWS, len(x), _ROWS))
    if density:  # first, since a problem may have none
        work = progress.expect(len(x))
        with progress.stage("finding the sheets"):
            for rows in pieces:
                table[rows, estimated.stop] = solution.density(x[rows], t[rows])
                work.done += len(rows)
    work = progress.expect(len(x))
    with progress.stage("answering"):
        # Then each piece shares out its own work.
        if refine or solution.info.get("has_gaps"):
            for rows in pieces:
                answer(rows)
        else:
            with sharing_cores():
                in_parallel(answer, pieces)
    if _estimates_errors(solution, len(x), errors):
        work = progress.expect(len(x))
        with progress.stage("estimating the errors"):
            for rows in pieces:
                error = solution.error(x[rows], t[rows])
                table[rows, estimated] = np.column_stack([error.value, error.gradient])
                work.done += len(rows)
    if arrival or (arrival is None and is_offered and _is_small_enough(len(x))):
        work = progress.expect(len(x))
        with progress.stage("finding the times of arrival"):
            for rows in pieces:
                table[rows, -1] = solution.arrival(x[rows])
                work.done += len(rows)
    _warn(solution, dict(zip(names, table.T, strict=True)))
    if is_text:
        with sharing_cores():
            lines = in_parallel(_as_csv, np.split(table, range(_ROWS, len(x), _ROWS)))
        content = b"".join([",".join(_header(solution, names)).encode() + b"\n", *lines])
    else:
        np.save(buffer := io.BytesIO(), table)
        content = buffer.getvalue()
    if output:
        write_atomically({output: content})
    else:
        sys.stdout.write(content.decode())


def _is_small_enough(n: int) -> bool:
    if n > _MOST_ARRIVALS:
        log.warning("The arrival at so many points is left as nan. Add --arrival to get it.")
    return n <= _MOST_ARRIVALS


def _has_inputs(solution: Solution) -> bool:
    """The table of a problem that is typed by f, B, q and R has none, unless they are named."""
    if not (problem := solution.problem):
        return False
    system = problem.system
    is_full = system.is_typed_in_full and not (problem.noise and system.has_hamiltonian)
    return bool(system.input_sizes and (system.control_names or is_full))


def _columns(solution: Solution, refine: bool) -> list[str]:
    states, inputs = [f"x{i}" for i in range(solution.dim)], list[str]()
    if solution.problem and _has_inputs(solution):
        for symbol, size in zip("cw", solution.problem.system.input_sizes.values(), strict=False):
            inputs += [f"{symbol}{i}" for i in range(size)]
    flags = ["extrapolated", *["converged"] * refine, *["stops"] * _may_stop(solution)]
    return [*states, "t", "u", *(f"du_d{name}" for name in states), *flags, *inputs]


def _may_stop(solution: Solution) -> bool:
    return "value_lower_bound" in solution.info


def _header(solution: Solution, columns: list[str]) -> list[str]:
    """With the user's names for states and controls. Any other column gives way to those."""
    problem, header = solution.problem, list[str]()
    given = {"x": solution._names, "c": problem.system.control_names if problem else ()}
    own = {f"{symbol}{i}": name for symbol in given for i, name in enumerate(given[symbol])}
    taken = set(own.values())
    for column in columns:
        name = own.get(column) or column
        if column.startswith("du_d"):
            name = "du_d" + own.get(column[4:], column[4:])
        while column not in own and name in taken:
            name = "value" if name == "u" else f"{name}_"
        header.append(name)
        taken.add(name)
    return header


def _points(
    path: Path, solution: Solution, time: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    states = solution._names
    if not solution._field.needs_time:  # a column of times is still allowed
        with suppress(InputError):
            return read_points(path, solution.dim, False, states)
    return read_points(path, solution.dim, time is None, states)


def _estimates_errors(solution: Solution, n: int, asked: bool | None) -> bool:
    if asked is not None:
        return asked
    if solution.problem is None:
        log.warning("The errors are left as nan: they need H and g, which could not be saved.")
        return False
    if n > (_MOST_ESTIMATED if solution.problem.system.has_hamiltonian else _MOST_OPTIMISED):
        log.warning("The errors of so many points are left as nan. Add --errors to get them.")
        return False
    return True


def _answers(solution: Solution, x: np.ndarray, t: np.ndarray, refine: bool) -> np.ndarray:
    flags, inputs = [solution.extrapolates(x, t)], []
    stops = [solution.stops(x, t)] if _may_stop(solution) else []
    points, times, export = solution._arguments(x, t)
    if _has_inputs(solution):
        law = solution._law("query")
        time = law.to_go(times).clamp(min=0) if math.inf > solution.T else 0 * times
        inputs = [export(law.inputs(points, time))]
    if refine:
        refined = solution.refine(x, t)
        found = [refined.value, refined.gradient, *flags, refined.converged, *stops]
        return np.column_stack([x, t, *found, *inputs])
    fitted = map(export, solution._field(points, times))
    return np.column_stack([x, t, *fitted, *flags, *stops, *inputs])


def _as_csv(table: np.ndarray) -> bytes:
    """Through a JSON writer, which finds the shortest exact digits far faster than %g."""
    cells = table.ravel()
    as_json = orjson.dumps(cells, option=orjson.OPT_SERIALIZE_NUMPY)
    text = np.frombuffer(as_json, np.uint8, offset=len("[")).copy()
    ends = np.append(np.flatnonzero(text == ord(",")), len(text) - 1)

    def end_with(word: bytes, where: np.ndarray) -> None:
        text[ends[where, None] - np.arange(len(word), 0, -1)] = list(word)

    end_with(b"  ", (text[ends - 2] == ord(".")) & (text[ends - 1] == ord("0")))
    end_with(b" nan", np.isnan(cells))  # JSON has null for these three
    end_with(b" inf", np.isposinf(cells))
    end_with(b"-inf", np.isneginf(cells))
    text[ends[table.shape[1] - 1 :: table.shape[1]]] = ord("\n")
    return text[text != ord(" ")].tobytes()


def _warn(solution: Solution, columns: dict[str, np.ndarray]) -> None:
    n, caustic = len(columns["t"]), solution.caustic_time
    if "converged" in columns:
        if failed := n - int(columns["converged"].sum()):
            log.warning("The search for u did not converge at %d of %d points.", failed, n)
    elif far := int(columns["extrapolated"].sum()):
        where = (
            "infeasible, or far from the paths"
            if solution._field.has_constraints
            else "far from the particles"
        )
        log.warning("%d of %d points are %s: the fit means little there.", far, n, where)
    if unknown := int(np.isinf(columns.get("gradient_error", 0)).sum()):
        log.warning("The error could not be told at %d of %d points.", unknown, n)
    if solution.kind == "mean" and caustic is not None and columns["t"].max() > caustic:
        log.warning(
            "Some times are past the caustic at t=%.4g, where u is multi-valued. There the "
            "gradient is a mean over sheets, and the value only its potential.",
            caustic,
        )
