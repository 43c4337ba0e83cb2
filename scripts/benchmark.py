"""Gradient error against time, beside the peers. Run it on an idle machine.

    python scripts/benchmark.py [PART ...] [--seeds 0 1 2] [--cases NAME ...] [--out DIR]

Each measurement is a line of results.jsonl and is not repeated; table.md and curves.png are made
from that file. The parts `grid` and `viscosity` need the benchmark extra.
"""

import argparse
import json
import platform
import statistics
import sys
from pathlib import Path

import torch
from measurements import TARGETS, measurements

from hjdc.report import style
from hjdc.report.tables import as_markdown


def report(rows, out):
    groups = {}
    for row in rows:
        groups.setdefault((row["case"], row["method"], row["setting"]), []).append(row)
    table = []
    for (name, method, setting), runs in sorted(groups.items(), key=lambda item: item[0][:2]):
        numbers = [key for key, value in runs[0].items() if isinstance(value, float)]
        medians = {key: statistics.median(run[key] for run in runs) for key in numbers}
        worst = {"worst error": max(run["error"] for run in runs)} if "error" in medians else {}
        table.append(
            {"case": name, "method": method, "setting": setting, "seeds": len(runs)}
            | medians
            | worst
        )
    scored = [row for row in table if "error" in row]
    text = (
        "\n".join(sorted({row["machine"] for row in rows}))
        + "\n\n"
        + (as_markdown(scored) if scored else "")
    )
    for row in table:
        if "error" not in row:
            text += "\n" + as_markdown(
                [{"quantity": k, "value": v} for k, v in row.items() if isinstance(v, float)]
            )
    (out / "table.md").write_text(text, encoding="utf-8")
    print(text)
    figure, (panels,) = style.panels(1, 4, (3.4, 3.2), sharey=True)
    for axes, name in zip(panels, TARGETS, strict=False):
        for method, colour in zip(
            ("fast", "paper", "precise", "physics-informed"), style.COLOURS, strict=False
        ):
            points = sorted(
                (r["seconds"], r["error"])
                for r in scored
                if (r["case"], r["method"]) == (name, method)
            )
            if points:
                axes.loglog(*zip(*points, strict=True), "o-", color=colour, label=method)
        axes.set(title=name, xlabel="seconds", xlim=(2, 2000), xscale="log")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("gradient error")
    if any(axes.lines for axes in panels):
        style.legend_above(figure)
        style.save(figure, out / "curves.png")


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    processor = names[0].split(": ")[1] if names else platform.processor()
    return f"{processor}, {torch.get_num_threads()} threads, {device}, torch {torch.__version__}"


def main():
    repeated = ["fast", "curves", "pinn", "others", "ablation"]
    parts = [*repeated, "precise", "paper", "paper-full", "grid", "viscosity", "speeds"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default"
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help=f"for {', '.join(repeated)}"
    )
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "results.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for part in options.parts or parts:
        for seed in options.seeds if part in repeated else options.seeds[:1]:
            for name, method, setting, measure in measurements(part, seed):
                key = {"case": name, "method": method, "setting": setting, "seed": seed}
                if name in (options.cases or [name]) and not any(
                    key.items() <= r.items() for r in rows
                ):
                    rows.append(key | measure() | {"machine": machine()})
                    with path.open("a") as file:
                        print(json.dumps(rows[-1]), file=file)
                    print(rows[-1], file=sys.stderr)
    report(rows, options.out)


if __name__ == "__main__":
    main()
