"""Run every example and the paper's studies, and write one index page.

    python scripts/paper.py [--size quick|full] [--recipe fast|paper] [--out DIR] [--only NAME ...]

What is finished is skipped, and what was cut short is resumed.
"""

import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np

from hjdc import InputError
from hjdc.base import presets
from hjdc.cli import catalogue
from hjdc.cli.folder import read_metrics
from hjdc.cli.summary import job_rows
from hjdc.report import style
from hjdc.report.page import Section, write_page
from hjdc.report.tables import as_markdown


def studies(size):
    """Each study's title and sweep."""
    is_full = size == "full"
    seeds = f"seed=range({40 if is_full else 3})"
    N = "N=" + ",".join(str(16 * 2**k) for k in (range(10) if is_full else (0, 3, 6)))
    M = "M=2,4,8,16,32,64,100" if is_full else "M=2,8,32"
    short = ["example=harmonic_short", seeds, "figures.show=[]"]
    effort = [] if is_full else ["train.effort=0.1"]
    activations = ["example=caustic2d", "network.activation=tanh,sin,softplus,relu", "seed=0,1,2"]
    integrators = ["example=kepler", "integrator=euler,verlet,rk4", "figures.show=[orbits,energy]"]
    return {
        "samples_2d": ("Error against N in 2 dimensions", [*short, "dim=2", N]),
        "samples_10d": ("Error against N in 10 dimensions", [*short, "dim=10", N]),
        "steps": ("Error against M", [*short, "N=1024", M]),
        "activations": ("Activations on caustic2d", [*activations, *effort]),
        "integrators": ("Integrators on kepler", [*integrators, *effort]),
    }


# rarefaction2d folds at its ends, but particles that start within |z| < π/2 never cross.
NO_CAUSTIC = ["example=rarefaction2d", "rho0.low=-pi/sqrt(8)", "rho0.high=pi/sqrt(8)"]


def run(folder, arguments, is_sweep):
    if (folder / ("sweep.json" if is_sweep else "config.yaml")).exists():
        rows = job_rows(folder)[1] if is_sweep else [read_metrics(folder)]
        if all(row["status"] == "ok" for row in rows):
            return 0
        arguments = ["resume", str(folder)]
    elif is_sweep:
        # Examples are timed and so run alone; studies measure only errors, and may share the cores.
        launcher = ["hydra/launcher=parallel"] if importlib.util.find_spec("joblib") else []
        arguments = ["-m", *arguments, *launcher, f"hydra.sweep.dir='{folder}'"]
    else:
        arguments = [*arguments, f"hydra.run.dir='{folder}'"]
    print(f"\n== {folder.name}", flush=True)
    return subprocess.run([sys.executable, "-m", "hjdc", *arguments]).returncode


def compare(path, files, columns):
    """One curve per CSV file against time, in a panel for each column."""
    files = {label: file for label, file in files.items() if file.exists()}
    if not files:
        return
    figure, (row,) = style.panels(1, len(columns))
    for axes, (column, (ylabel, scale)) in zip(row, columns.items(), strict=True):
        for (label, file), colour, dash in zip(
            files.items(), style.COLOURS, ["-", "-", "--"], strict=False
        ):
            table = np.genfromtxt(file, delimiter=",", names=True)
            axes.plot(table["t"], table[column], dash, color=colour, label=label)
        axes.set(xlabel="$t$", ylabel=ylabel, yscale=scale)
        axes.grid(alpha=0.25)
    style.legend_above(figure, len(columns))
    style.save(figure, path)


def write_index(out, options):
    def figures(folder, pattern="figures/*.png"):
        return {path: str(path.relative_to(out)) for path in sorted(folder.glob(pattern))}

    labels = {
        "caustic2d": "caustic2d",
        "rarefaction2d": "rarefaction2d: its ends fold",
        "no_caustic": "its middle half: no caustic",
    }
    folds = {label: out / name / "errors.csv" for name, label in labels.items()}
    compare(
        out / "caustics.png", folds, {"mean_square_mismatch": (r"mean $|\nabla\psi - p|^2$", "log")}
    )
    schemes = {
        name: out / f"integrators/{i}/nodes.csv"
        for i, name in enumerate(("Euler", "Verlet", "RK4"))
    }
    energies = {
        "energy": ("mean $H(x, p)$", "linear"),
        "fitted_energy": (r"mean $H(x, \nabla\psi)$", "linear"),
    }
    compare(
        out / "energies.png", schemes, energies | {"energy_drift": ("relative energy drift", "log")}
    )
    try:
        table = catalogue.table(out)
    except InputError:  # no example has finished
        table = catalogue.table(None)
    (out / "table.md").write_text(as_markdown(table), encoding="utf-8")
    reports = {
        path.parent.name: str(path.relative_to(out)) for path in sorted(out.glob("*/report.html"))
    }
    note = "The paper's hyperparameters, with our choices in brackets, and the measured results."
    sections = [
        Section("Examples", [note], table, links=reports),
        Section("With and without a caustic", figures=figures(out, "caustics.png")),
    ]
    for name, (title, _) in studies(options.size).items():
        if (out / name / "sweep.json").exists():
            keys, rows = job_rows(out / name)
            shown = [*keys, "status", "gradient_error", "mismatch_past_caustic", "energy_drift"]
            rows = [] if "seed" in keys else [{key: row.get(key) for key in shown} for row in rows]
            pictures = figures(out / name) | (
                figures(out, "energies.png") if name == "integrators" else {}
            )
            pictures |= figures(out / name, "*/figures/diagonal.png") | figures(
                out / name, "*/figures/orbits.png"
            )
            sections.append(
                Section(
                    title, rows=rows, figures=pictures, links={"summary.csv": f"{name}/summary.csv"}
                )
            )
    subtitle = f"recipe={options.recipe}, size {options.size}"
    write_page(out / "index.html", "The paper's experiments", subtitle, sections)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--size", choices=["quick", "full"], default="quick")
    parser.add_argument("--recipe", choices=["fast", "paper"], default="fast")
    parser.add_argument("--out", type=Path, help="outputs/paper-RECIPE-SIZE by default")
    names = [*presets.options("example"), "no_caustic", *studies("")]
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for every run")
    options = parser.parse_args()
    out = options.out or Path(f"outputs/paper-{options.recipe}-{options.size}")
    out.mkdir(parents=True, exist_ok=True)
    common = [f"recipe={options.recipe}"]
    if (options.recipe, options.size) == ("paper", "quick"):
        common.append("train.iterations=100")  # a smoke test: the full recipe takes hours on a CPU
    jobs = {
        name: ([f"example={name}"], False)
        for name in presets.options("example")
        if options.recipe == "fast" or not presets.compose(example=name)["region"]
    }
    jobs["no_caustic"] = (NO_CAUSTIC, False)
    jobs |= {name: (sweep, True) for name, (_, sweep) in studies(options.size).items()}
    failed = [
        name
        for name in options.only or jobs
        if name in jobs and run(out / name, [*common, *jobs[name][0], *options.set], jobs[name][1])
    ]
    write_index(out, options)
    print(f"\nIndex: {out / 'index.html'}")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
