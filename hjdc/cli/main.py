"""The entry point. Modules that need torch are imported only by the commands that use them."""

import argparse
import logging
import os
import signal
import sys
from pathlib import Path

from hjdc import __version__
from hjdc.base import presets, progress
from hjdc.base.errors import InputError, SolveError, suggest
from hjdc.base.interrupts import interruptible
from hjdc.cli.imports import importing
from hjdc.cli.terminal import advising_resume, spell_out_symbols
from hjdc.report.tables import FORMATS

USAGE = """\
Solve u_t + H(x, grad u) = 0 in many dimensions, by density coupling.

  python -m hjdc example=harmonic30d                  run an example
  python -m hjdc example=kepler recipe=paper N=2000   change a group or a key
  python -m hjdc example=./mine.yaml                  run your own problem file
  python -m hjdc -m example=harmonic_short N=16,64    sweep
  python -m hjdc example=kepler --cfg job             show every key and its value
  python -m hjdc --version

Commands (each has its own --help):
  examples             list the examples
  table [DIR]          the paper's hyperparameters, with the results of the runs in DIR
  summarize DIR        rebuild a sweep's summary
  resume DIR           finish a run or a sweep
  query RUN POINTS     u and grad u at the points in a CSV or .npy file
  export RUN           value, gradient and control as ONNX or as C

Groups:
"""


def _commands() -> dict[str, argparse.ArgumentParser]:
    names = ("examples", "table", "summarize", "resume", "query", "export")
    parsers = {name: argparse.ArgumentParser(f"python -m hjdc {name}") for name in names}
    add = parsers["table"].add_argument
    add("folder", type=Path, nargs="?", help="add the measured results of the runs below it")
    add("--format", choices=list(FORMATS), default="markdown", type=str.lower)
    for name in names[2:]:
        parsers[name].add_argument("folder", type=Path)
    add = parsers["query"].add_argument
    add("points", type=Path, help="a table with a row per point: its coordinates, and t")
    add("-t", "--time", help="one time for all points, in place of a column")
    add("-o", "--output", type=Path, help="a CSV or .npy file; standard output by default")
    add("--refine", action="store_true", help="shoot for the true u and grad u")
    about = "estimate the errors of the fit; by default, in a CSV of up to 20,000 points"
    add("--errors", action=argparse.BooleanOptionalAction, help=about)
    add("--density", action="store_true", help="add a column with the particles' density")
    add(
        "--arrival",
        action=argparse.BooleanOptionalAction,
        help="add the least t with u <= 0",
    )
    add = parsers["export"].add_argument
    add("-o", "--output", type=Path, help="RUN/solution.onnx or RUN/solution.c by default")
    about = "by default, c for an output that ends in .c, and otherwise onnx"
    add("--format", choices=["onnx", "c"], type=str.lower, help=about)
    return parsers


def _command(name: str, options: argparse.Namespace) -> int:
    if name in ("examples", "table"):
        from hjdc.cli import catalogue

        is_table = name == "table"
        text = (
            FORMATS[options.format](catalogue.table(options.folder))
            if is_table
            else catalogue.examples()
        )
        print(text, end="")
    elif name == "summarize":
        from hjdc.cli.summary import summarize

        summarize(options.folder)
    elif name == "resume":
        from hjdc.cli.launch import resume

        with advising_resume(lambda: options.folder):
            return resume(options.folder)
    elif name == "query":
        with progress.showing(), progress.stage("reading or writing the table"):
            with importing():
                from hjdc.cli.query import query

            query(
                options.folder,
                options.points,
                options.time,
                options.output,
                options.refine,
                options.errors,
                options.density,
                options.arrival,
            )
    else:
        from hjdc.solution.export.c_code import export_c
        from hjdc.solution.export.onnx_model import export_onnx

        is_c = options.output is not None and options.output.suffix.lower() == ".c"
        kind = options.format or ("c" if is_c else "onnx")
        path = options.output or options.folder / f"solution.{kind}"
        {"c": export_c, "onnx": export_onnx}[kind](options.folder, path)
        print(f"Wrote {path}")
    return 0


def _dispatch(arguments: list[str]) -> int:
    commands = _commands()
    if arguments and arguments[0] in commands:
        return _command(arguments[0], commands[arguments[0]].parse_args(arguments[1:]))
    if {"-V", "--version"} & set(arguments):
        print(f"hjdc {__version__}")
        return 0
    if {"-h", "--help"} & set(arguments):
        print(USAGE, end="")
        for group in (*presets.GLOBAL_GROUPS[:1], *presets.GROUPS):
            print(f"  {group}: {', '.join(presets.options(group))}")
        return 0
    if arguments and arguments[0][:1] not in "-~" and "=" not in arguments[0]:
        hint = suggest(arguments[0], commands)
        raise InputError(f"'{arguments[0]}' is neither a command nor key=value. {hint}")
    from hjdc.cli.launch import launch

    return launch(arguments)


def main(arguments: list[str]) -> int:
    """The exit code: 1 if a run failed, 2 for bad input, 130 if interrupted."""
    spell_out_symbols()
    notes = logging.StreamHandler(sys.stderr)
    notes.setLevel(logging.INFO)
    log = logging.getLogger("hjdc")
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with interruptible():
            return _dispatch(arguments)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, SolveError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(notes)
        signal.signal(signal.SIGTERM, previous)
